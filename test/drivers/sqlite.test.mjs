import { join } from 'node:path';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import { transactional } from 'koa-ambient';
import { itKeepsTheContract, job } from '../support/contract.mjs';
import {
  afterTest,
  beforeAll,
  gate,
  isPending,
  rejection,
  replace,
  send,
  serveWith,
} from '../support/http.mjs';
import { startNode, tempFolder } from '../support/system.mjs';
import { compileUse, loadBlock, requireDriver, SQLITE_BLOCK } from './orms/blocks.mjs';
import { itJoinsAsDocumented } from '../support/joining.mjs';

const Database = requireDriver('better-sqlite3');

describe('the block for SQLite', () => {
  let admin, folder, database, orm;

  beforeAll(async () => {
    process.env.SQLITE_FILE = join(tempFolder(), 'test.db');
    admin = new Database(process.env.SQLITE_FILE);
    afterTest(() => {
      admin.close();
      delete process.env.SQLITE_FILE;
    });
    admin.exec(`create table items (n int primary key);
      create table children (n int references items deferrable initially deferred)`);
    ({ folder, database, orm } = await loadBlock(SQLITE_BLOCK));
  });

  beforeEach(() => execute('delete from items'));

  const add = async (n) => orm.insert(database.get(), n);
  const execute = async (text) => orm.rows(database.get(), text);
  const inTransaction = (work) => job(() => database.run(work));

  function stored() {
    const rows = admin.prepare('select n from items order by n').all();
    return rows.map(({ n }) => n);
  }

  itKeepsTheContract(() => ({ database, insert: orm.insert, stored }), { isPooled: false });
  itJoinsAsDocumented(() => ({ database, orm, stored }), ['nesting', 'iteration']);

  it('compiles, with a typed handle', () => {
    expect(compileUse(folder, orm)).to.equal('');
  }).timeout(300_000);

  it('keeps exactly the rows of the requests that succeeded, out of 90 that overlap', async () => {
    const ids = Array.from({ length: 90 }, (_, index) => index);
    const allArrived = gate();
    let arrived = 0;
    const server = await serveWith(async (ctx) => {
      const id = Number(ctx.query.id);
      arrived++;
      if (arrived === ids.length) allArrived.open();
      await allArrived;
      // A third write with no transaction, which must not fall into that of another request.
      if (id % 3 === 0) {
        await add(id);
      } else {
        await database.run(async () => {
          await add(id);
          await tick();
          ctx.assert(id % 3 === 1, 422);
        });
      }
      ctx.status = 201;
    });
    const responses = await Promise.all(ids.map((id) => send(server, { path: `/?id=${id}` })));
    const succeeded = ids.filter((id) => responses[id].status === 201);
    expect(succeeded).to.eql(ids.filter((id) => id % 3 !== 2));
    expect(stored()).to.eql(succeeded);
  });

  it('keeps nothing after SQLite has rolled back by itself, even if the work goes on', async () => {
    const work = async () => {
      await add(1);
      await rejection(execute('insert or rollback into items values (1)'));
      await add(2).catch(() => {});
    };
    await rejection(inTransaction(work));
    await inTransaction(() => add(3));
    expect(stored()).to.eql([3]);
  });

  it('keeps nothing of a statement that is sent just after SQLite has rolled back', async () => {
    const work = async () => {
      await add(1);
      await Promise.allSettled([execute('insert or rollback into items values (1)'), add(2)]);
    };
    expect((await rejection(inTransaction(work))).code).to.equal('ERR_TRANSACTION_ROLLED_BACK');
    expect(stored()).to.eql([]);
  });

  for (const [lock, statements] of Object.entries({
    'the write lock': 'begin immediate',
    'a read lock, which fails the commit': 'begin; select * from items',
  })) {
    it(`loses no later write after another process has held ${lock}`, async () => {
      await execute('pragma busy_timeout = 20');
      const script = `const Database = require(${JSON.stringify(requireDriver.resolve('better-sqlite3'))});
        const db = new Database(process.env.SQLITE_FILE).exec('${statements}');
        process.on('SIGUSR2', () => console.log(db.exec('rollback') && 'unlocked'));
        console.log('locked', process.pid);
        setInterval(() => {}, 1000);`;
      const other = startNode(['-e', script]);
      const [, pid] = await other.line(/^locked (\d+)/);
      expect((await rejection(inTransaction(() => add(1)))).code).to.equal('SQLITE_BUSY');
      expect((await rejection(add(2))).code).to.equal('SQLITE_BUSY');
      process.kill(Number(pid), 'SIGUSR2');
      await other.line(/^unlocked/);
      await inTransaction(() => add(3));
      await add(4);
      expect(stored()).to.eql([3, 4]);
    });
  }

  it('rejects a boolean, which SQLite cannot bind', async () => {
    expect(await rejection(inTransaction(() => add(true)))).to.be.instanceOf(TypeError);
  });

  it('retries after another connection has written since the first read', async () => {
    replace(process.env, 'SQLITE_FILE', join(tempFolder(), 'wal.db'));
    const rival = new Database(process.env.SQLITE_FILE);
    afterTest(() => rival.close());
    rival.exec('pragma journal_mode = wal; create table items (n int)');
    const other = await loadBlock(SQLITE_BLOCK);
    async function addCount() {
      const { length } = await other.orm.rows(other.db, 'select n from items');
      if (length === 0) rival.exec('insert into items values (0)');
      await other.orm.insert(other.db, length);
    }
    await other.database.run(addCount, { retries: 1 });
    expect(rival.prepare('select n from items').pluck().all()).to.eql([0, 1]);
  });

  it('creates a trigger, whose body has statements of its own', async () => {
    const trigger = 'create trigger never after insert on items begin select 1; end';
    await inTransaction(() => execute(trigger).then(() => execute('drop trigger never')));
  });

  it('commits the rest after a duplicate key that the work catches', async () => {
    await inTransaction(async () => {
      await add(1);
      await rejection(add(1));
      await add(2);
    });
    expect(stored()).to.eql([1, 2]);
  });

  it('reports a commit that fails, and leaves no transaction open', async () => {
    const work = () => add(1).then(() => execute('insert into children values (9)'));
    expect((await rejection(inTransaction(work))).message).to.include('FOREIGN KEY');
    await add(2);
    expect(stored()).to.eql([2]);
  });

  it('keeps nothing of code that goes on with its handle after a savepoint', async () => {
    await inTransaction(async () => {
      const rolledBack = gate();
      let lateWrite;
      const work = () => {
        const tx = database.get();
        lateWrite = rolledBack.then(() => orm.insert(tx, 1));
        throw new Error('Roll the savepoint back');
      };
      await rejection(database.savepoint(work));
      rolledBack.open();
      expect((await rejection(lateWrite)).code).to.equal('ERR_TRANSACTION_ENDED');
    });
    expect(stored()).to.eql([]);
  });

  it('makes a query in outside() wait for the transaction, as the docs warn', async () => {
    let outsideWrite;
    await inTransaction(async () => {
      outsideWrite = database.outside(() => add(1));
      expect(await isPending(outsideWrite)).to.equal(true);
    });
    await outsideWrite;
    expect(stored()).to.eql([1]);
  });
});

describe('TypeORM on SQLite, with a driver of its own,', () => {
  it('loses the row of a request that succeeded, as the docs warn', async () => {
    const { DataSource } = requireDriver('typeorm');
    const dataSource = new DataSource({ type: 'better-sqlite3', database: ':memory:' });
    await dataSource.initialize();
    afterTest(() => dataSource.destroy());
    const database = transactional({
      root: () => dataSource.manager,
      begin: (manager, work) => manager.transaction(work),
    });
    await dataSource.query('create table items (n int primary key)');
    const [opened, succeeded] = [gate(), gate()];
    const failing = async () => {
      opened.open();
      await succeeded;
      throw new Error('The first request fails');
    };
    const first = rejection(job(() => database.run(failing)));
    await opened;
    await job(() => database.run(() => database.get().query('insert into items values (1)')));
    succeeded.open();
    await first;
    expect(await dataSource.query('select n from items')).to.eql([]);
  });
});
