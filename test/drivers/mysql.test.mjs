import { once } from 'node:events';
import net from 'node:net';
import { expect } from 'chai';
import { fail, itKeepsTheContract, job } from '../support/contract.mjs';
import { afterTest, beforeAll, gate, rejection, replace, until } from '../support/http.mjs';
import { useOwnMariaDb } from '../support/mariadb.mjs';
import { boom } from '../support/outcome.mjs';
import { compileUse, loadBlock, MYSQL_BLOCK, requireDriver } from './orms/blocks.mjs';
import { itJoinsAsDocumented } from '../support/joining.mjs';

const POOL_SIZE = 2;
const CLEAN_SESSION = { autocommit: 1, inTransaction: 0, level: 'REPEATABLE-READ' };
// Without the hint, Oracle's MySQL would build a hash table of all rows before it sends the first.
const ENDLESS =
  'select /*+ NO_BNL() */ a.id from locks a, locks b, locks c, locks d, locks e, locks f';

/** The edits that add options of mysql2 to the set-up. */
const withOptions = (options) => [['connection: url', `connection: { uri: url, ${options} }`]];

describe('the block for MySQL', () => {
  let admin, levelVariable, folder, database, knex, orm;

  beforeAll(async () => {
    const url = await useOwnMariaDb();
    admin = await requireDriver('mysql2/promise').createConnection(url);
    afterTest(() => admin.end());
    await admin.query('create table items (n int primary key)');
    await admin.query('create table locks (id int primary key, count int)');
    const locks = Array.from({ length: 100 }, (_, index) => [index + 1, 0]);
    await admin.query('insert into locks values ?', [locks]);
    await admin.query('create procedure restart() begin rollback; start transaction; end');
    await admin.query('create procedure add_item(n int) insert into items values (n)');
    await admin.query(`create procedure ignore_deadlock() begin
      declare continue handler for sqlexception begin end;
      update locks set count = count + 1 where id = 2;
      insert into items values (7);
    end`);
    await admin.query(`create function ignoring_deadlock() returns int deterministic begin
      declare continue handler for sqlexception begin end;
      update locks set count = count + 1 where id = 2;
      return 7;
    end`);
    const [variables] = await admin.query("show variables like 't%\\_isolation'");
    levelVariable = variables[0].Variable_name;
    ({ folder, database, knex, orm } = await loadBlock(MYSQL_BLOCK));
    orm.limit(POOL_SIZE);
  });

  beforeEach(async () => {
    replace(console, 'log', () => {}); // Knex's warnings
    await admin.query('delete from items');
  });

  afterEach('has each connection back as it came', async () => {
    await until(() => orm.countOut() === 0);
    expect(await pooledSessions()).to.eql(Array(POOL_SIZE).fill(CLEAN_SESSION));
  });

  const add = async (n) => orm.insert(database.get(), n);
  const execute = async (text) => orm.rows(database.get(), text);
  const inTransaction = (work, options) => job(() => database.run(work, options));

  async function stored() {
    const [rows] = await admin.query('select n from items order by n');
    return rows.map(({ n }) => n);
  }

  /** Calls `use` for every connection of the pool, with a function that sends a statement on it. */
  async function onEachConnection(use) {
    const acquire = () => knex.client.acquireConnection();
    const connections = await Promise.all(Array.from({ length: POOL_SIZE }, acquire));
    const results = [];
    for (const connection of connections) {
      results.push(await use(async (text) => (await knex.raw(text).connection(connection))[0]));
      await knex.client.releaseConnection(connection);
    }
    return results;
  }

  const pooledSessions = () =>
    onEachConnection(async (send) => {
      const { serverStatus } = await send('do 0');
      const [row] = await send(`select @@autocommit as autocommit, @@${levelVariable} as level`);
      return { ...row, inTransaction: serverStatus & 1 };
    });

  /** Gives the statements that the server receives from the pool during `action`. */
  async function statementsOf(action) {
    await admin.query("set global log_output = 'table'");
    await admin.query('truncate mysql.general_log');
    await admin.query('set global general_log = on');
    await action();
    await admin.query('set global general_log = off');
    const [rows] = await admin.query(
      'select argument from mysql.general_log where thread_id <> connection_id()',
    );
    return rows.map(({ argument }) => String(argument));
  }

  /** Makes the helpers above use another set-up, until the test is over. */
  async function useBlock(edits) {
    const before = database;
    ({ database } = await loadBlock(MYSQL_BLOCK, edits));
    afterTest(() => {
      database = before;
    });
  }

  async function dropConnections() {
    const others =
      "select id from information_schema.processlist where user = 'root' and id <> connection_id()";
    const [rows] = await admin.query(others);
    for (const { id } of rows) await admin.query('kill ?', [id]);
    await until(async () => (await admin.query(others))[0].length === 0);
  }

  /** Expects that `work` fails, with no row stored and no `afterCommit` callback started. */
  async function failureOf(work) {
    const mails = [];
    const whole = async () => {
      database.afterCommit(() => mails.push('sent'));
      await add(1);
      await work();
    };
    const error = await rejection(inTransaction(whole));
    expect([await stored(), mails]).to.eql([[], []]);
    return error;
  }

  itKeepsTheContract(() => ({ database, insert: orm.insert, stored }));
  itJoinsAsDocumented(
    () => ({ database, orm, stored, reconnect: dropConnections }),
    ['nesting', 'iteration', 'data events'],
  );

  it('compiles, with a typed handle and typed options', () => {
    expect(compileUse(folder, orm)).to.equal('');
  }).timeout(300_000);

  it('names MYSQL_URL if it is not set', async () => {
    replace(process.env, 'MYSQL_URL', '');
    expect((await rejection(loadBlock(MYSQL_BLOCK))).message).to.include('Set MYSQL_URL');
  });

  it('passes its options on', async () => {
    const seesOtherCommit = async () => {
      const before = await execute('select n from items');
      await admin.query('insert into items values (?)', [before.length]);
      const after = await execute('select n from items');
      return after.length > before.length;
    };
    expect(await inTransaction(seesOtherCommit, { isolationLevel: 'read committed' })).to.equal(
      true,
    );
    expect(await inTransaction(seesOtherCommit)).to.equal(false);
    const error = await rejection(inTransaction(() => add(9), { readOnly: true }));
    expect(error.errno).to.equal(1792); // ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION
  });

  it('sends nothing but the statements of a plain transaction', async () => {
    const plain = [
      'insert into items values (1), (2)',
      ' UPDATE items set n = 3 where n = 2;\n',
      'replace into items values (4)',
      '/* comment */ delete from items where n = 4',
      '-- comment\n(select 1) union (select 2)',
      'with one as (select 1) select * from one',
      'savepoint mine',
      'rollback to savepoint mine',
      'release savepoint mine',
      'show warnings',
      "select 'a; b'",
      'set @done = 1',
    ];
    async function work() {
      for (const text of plain) await execute(text);
      await database.get().raw('select n from items').stream().toArray();
    }
    await pooledSessions();
    const sent = await statementsOf(() => inTransaction(work));
    const trim = (text) => text.replace(/;\s*$/, '').trim();
    expect(sent.map(trim)).to.eql(['BEGIN', ...plain.map(trim), 'select n from items', 'COMMIT']);
    expect(await stored()).to.eql([1, 3]);
  });

  it('commits and rolls back other statements, also in a savepoint and as a stream', async () => {
    await inTransaction(async () => {
      await execute('call add_item(1)');
      expect((await rejection(execute('call add_item(1)'))).code).to.equal('ER_DUP_ENTRY');
      await rejection(database.savepoint(() => execute('call add_item(2)').then(fail)));
      await database.savepoint(() => execute('call add_item(3)'));
      await database.get().raw('call add_item(4)').stream().toArray();
    });
    await rejection(inTransaction(() => execute('call add_item(5)').then(fail)));
    expect(await stored()).to.eql([1, 3, 4]);
  });

  it('leaves autocommit off on a connection that came that way', async () => {
    await onEachConnection((send) => send('set autocommit = 0'));
    await inTransaction(() => execute('call add_item(1)'));
    const sessions = await pooledSessions();
    await onEachConnection((send) => send('set autocommit = 1'));
    expect(sessions.map(({ autocommit }) => autocommit)).to.eql([0, 0]);
    expect(await stored()).to.eql([1]);
  });

  it("leaves autocommit off if that is the server's default", async () => {
    await admin.query('set global autocommit = 0');
    afterTest(() => admin.query('set global autocommit = 1'));
    const other = await loadBlock(MYSQL_BLOCK);
    other.orm.limit(1);
    await job(() => other.database.run(() => other.orm.rows(other.db, 'call add_item(1)')));
    const rows = await other.orm.rows(other.db, 'select @@autocommit as autocommit');
    await admin.query('set global autocommit = 1');
    expect([rows, await stored()]).to.eql([[{ autocommit: 0 }], [1]]);
  });

  for (const text of ['START TRANSACTION', 'begin', '/** comment */ begin work;', 'commit']) {
    it(`refuses "${text}", also as a stream`, async () => {
      for (const send of [execute, () => database.get().raw(text).stream().toArray()]) {
        const error = await failureOf(() => send(text));
        expect(error).to.be.instanceOf(TypeError);
        expect(error.message).to.match(/Do not .* inside run\(\)/);
      }
    });
  }

  it('keeps nothing after a procedure that rolls back and begins again', async () => {
    for (const send of [execute, (text) => database.get().raw(text).stream().toArray()]) {
      const error = await failureOf(() => send('call restart()').then(() => rejection(add(2))));
      expect(error.message).to.include('ended the transaction early');
    }
  });

  it('keeps nothing after a rollback that hides behind a plain statement or in a comment', async () => {
    await useBlock(withOptions('multipleStatements: true'));
    for (const text of [
      'select 1; rollback; insert into items values (2)',
      'select 1; rollback; begin',
      '/*! rollback */ -- select',
      '--\nrollback -- to\n',
    ]) {
      expect((await failureOf(() => execute(text))).message).to.include('inside run()');
    }
  });

  it('reads strings as the server does with NO_BACKSLASH_ESCAPES', async () => {
    await useBlock(withOptions('multipleStatements: true'));
    const error = await failureOf(async () => {
      await execute("set sql_mode = 'NO_BACKSLASH_ESCAPES'");
      await execute("select '\\'; commit");
    });
    expect(error.message).to.include('inside run()');
  });

  it('leaves ROW_COUNT() alone after a text with a semicolon in a string', async () => {
    const rows = await inTransaction(async () => {
      await execute("insert into items values (length('a; b'))");
      return execute('select row_count() as count');
    });
    expect(rows).to.eql([{ count: 1 }]);
  });

  it('says that it does not know the result of a commit whose answer is lost', async () => {
    const { hostname, port } = new URL(process.env.MYSQL_URL);
    const proxy = net.createServer((client) => {
      const server = net.connect(port, hostname).on('error', () => {});
      let isCommitting = false;
      client.on('error', () => {}).on('close', () => server.destroy());
      client.on('data', (chunk) => {
        isCommitting = chunk.includes('COMMIT');
        server.write(chunk);
      });
      server.on('data', (chunk) => (isCommitting ? client.destroy() : client.write(chunk)));
    });
    await once(proxy.listen(0, hostname), 'listening');
    afterTest(() => void proxy.close());
    await useBlock([
      ['connection: url', `connection: url.replace('${port}', '${proxy.address().port}')`],
    ]);

    const mails = [];
    const work = () => add(1).then(() => database.afterCommit(() => mails.push('sent')));
    const error = await rejection(inTransaction(work));
    expect([error.code, await stored(), mails]).to.eql(['ERR_TRANSACTION_IN_DOUBT', [1], []]);
  });

  it('commits the rest after a duplicate key that the work catches', async () => {
    await inTransaction(async () => {
      await add(1);
      await rejection(add(1));
      await add(2);
    });
    expect(await stored()).to.eql([1, 2]);
  });

  it('commits the rest after a lock that was not available', async () => {
    await admin.query('begin');
    await admin.query('select id from locks for update');
    afterTest(() => admin.query('rollback'));
    await inTransaction(async () => {
      await add(1);
      await rejection(execute('select id from locks for update nowait'));
      await add(2);
    });
    await admin.query('rollback');
    expect(await stored()).to.eql([1, 2]);
  });

  it('refuses the statements that commit implicitly', async () => {
    for (const text of [
      'create table extra (n int)',
      'create temporary table extra (n int); create index by_n on extra (n)',
      'TRUNCATE locks',
      'alter table locks comment "a"',
      'rename table locks to extra',
      'drop table if exists extra',
      'lock tables items write',
      'analyze table items',
      'check table items',
      'optimize table items',
      'repair table items',
      'flush status',
      'load index into cache items',
      'grant select on items to nobody',
      'set @a = 1, @@session.autocommit = 1',
    ]) {
      expect((await failureOf(() => execute(text))).message, text).to.include('inside run()');
    }
  });

  it('keeps its transaction through a temporary table', async () => {
    const error = await failureOf(async () => {
      await execute('create temporary table extra (n int)');
      await execute('drop temporary table extra');
      throw boom;
    });
    expect(error).to.equal(boom);
  });

  it('rejects after a dynamic statement that commits, whose rows are kept, as the docs warn', async () => {
    const work = async () => {
      await add(1);
      await execute("prepare dynamic from 'create table extra (n int)'");
      await execute('execute dynamic');
      await add(2);
    };
    expect((await rejection(inTransaction(work))).message).to.include('implicit commit');
    expect(await stored()).to.eql([1]);
  });

  for (const rollback of ['rollback and chain', '/* comment */ rollback and chain']) {
    it(`keeps nothing after the work has sent "${rollback}"`, async () => {
      await failureOf(() => execute(rollback).then(() => add(2)));
    });
  }

  it('survives dropped connections, idle or in use, and gives the real error', async () => {
    await dropConnections();
    expect(await failureOf(() => dropConnections().then(fail))).to.equal(boom);
    expect(await failureOf(() => database.savepoint(() => dropConnections().then(fail)))).to.equal(
      boom,
    );
    await failureOf(dropConnections);
    await inTransaction(() => add(2));
    expect(await stored()).to.eql([2]);
  });

  it('rolls back without reading the rest of an endless stream', async () => {
    const work = async () => {
      await once(database.get().raw(ENDLESS).stream(), 'readable');
      throw boom;
    };
    expect(await failureOf(work)).to.equal(boom);
  });

  it('destroys the connection after a timeout, even if the work catches it', async () => {
    const slow = () => database.get().raw('select sleep(1)');
    for (const limit of [() => slow().timeout(10), () => slow().options({ timeout: 10 })]) {
      const error = await failureOf(() => rejection(limit()));
      expect(error.code).to.equal('ERR_TRANSACTION_ROLLED_BACK');
      await inTransaction(() => execute('select 1'));
      expect(await stored()).to.eql([]);
    }
  });

  it('gives the reader of a stream the error of its statement or of its connection', async () => {
    const read = (text) => database.get().raw(text).stream().toArray();
    await inTransaction(async () => {
      expect((await rejection(read('select * from missing'))).code).to.equal('ER_NO_SUCH_TABLE');
    });
    let dropped;
    await failureOf(() => {
      dropped = dropConnections();
      return read('select sleep(5)');
    });
    await dropped;
  });

  it('rejects a statement on a kept handle', async () => {
    let kept;
    await inTransaction(() => {
      kept = database.get();
    });
    await rejection(orm.insert(kept, 1));
    await inTransaction(() => rejection(orm.insert(kept, 1)));
    expect(await stored()).to.eql([]);
  });

  describe('in a deadlock', () => {
    const lock = async (db, id) => db('locks').where({ id }).increment('count');
    let rivalFinished;

    /** Makes a rival wait for our lock, so that our next `lock(db, 2)` is a deadlock that we lose. */
    async function prepareDeadlock() {
      await lock(database.get(), 1);
      await admin.query('begin');
      // The server rolls back the transaction that has changed fewer rows.
      await admin.query('update locks set count = count + 1 where id > 1');
      const waiting = admin.query('update locks set count = count + 1 where id = 1');
      rivalFinished = Promise.all([waiting, admin.query('rollback')]);
    }

    async function loseDeadlock() {
      await prepareDeadlock();
      await lock(database.get(), 2);
    }

    afterEach(() => rivalFinished);

    it('rejects with the deadlock if the work does not catch it', async () => {
      expect((await failureOf(loseDeadlock)).code).to.equal('ER_LOCK_DEADLOCK');
    });

    it('keeps nothing if the work catches it and goes on writing', async () => {
      let caught;
      const error = await failureOf(async () => {
        caught = await rejection(loseDeadlock());
        await add(2);
      });
      expect(caught.code).to.equal('ER_LOCK_DEADLOCK');
      expect(error.message).to.include('A deadlock');
    });

    for (const options of ['nestTables: true', 'typeCast: () => null', 'rowsAsArray: true']) {
      it(`keeps nothing that follows it, with ${options}`, async () => {
        await useBlock(withOptions(options));
        await failureOf(() => rejection(loseDeadlock()).then(() => add(2)));
        await failureOf(() => prepareDeadlock().then(() => execute('call ignore_deadlock()')));
      });
    }

    for (const text of [
      'update ignore locks set count = count + 1 where id = 2',
      'select ignoring_deadlock()',
      'set @seven = ignoring_deadlock()',
      'insert into items values (ignoring_deadlock())',
    ]) {
      it(`keeps nothing if it is in "${text}"`, async () => {
        await failureOf(async () => {
          await prepareDeadlock();
          await Promise.allSettled([execute(text), add(2)]);
        });
      });
    }

    it('keeps nothing that follows it once autocommit is off', async () => {
      await failureOf(async () => {
        await execute('call add_item(2)');
        await rejection(loseDeadlock());
        await add(3);
      });
    });

    it('keeps the connection, and gives the deadlock as the cause, if the work only catches it', async () => {
      const connectionIds = async () =>
        (await onEachConnection((send) => send('select connection_id() as id'))).flat();
      const before = await connectionIds();
      const error = await failureOf(() => rejection(loseDeadlock()));
      expect(error.cause.code).to.equal('ER_LOCK_DEADLOCK');
      expect(await connectionIds()).to.have.deep.members(before);
    });

    it('keeps nothing that is sent beside a stream that loses it', async () => {
      let results;
      await failureOf(async () => {
        await prepareDeadlock();
        const db = database.get();
        const streams = [db('locks').where({ id: 2 }).forUpdate(), db('items').insert({ n: 2 })];
        results = await Promise.allSettled([
          ...streams.map((query) => query.stream().toArray()),
          add(3),
        ]);
      });
      const codes = results.map(({ reason }) => (reason.cause ?? reason).code);
      expect(codes).to.eql(['ER_LOCK_DEADLOCK', 'ERR_TRANSACTION_BUSY', 'ERR_TRANSACTION_BUSY']);
    });

    it('keeps nothing if it is in a savepoint whose error is caught', async () => {
      let caught;
      const error = await failureOf(async () => {
        caught = await rejection(database.savepoint(loseDeadlock));
        await add(2);
        await database.savepoint(() => add(3));
      });
      expect(caught.code).to.equal('ER_LOCK_DEADLOCK');
      expect(error.message).to.include('A deadlock');
    });

    it('gives the deadlock among the causes if the work ends after such a savepoint', async () => {
      const codesOf = (error) => (error ? [error.code, ...codesOf(error.cause)] : []);
      const error = await failureOf(() => rejection(database.savepoint(loseDeadlock)));
      expect(codesOf(error)).to.include('ER_LOCK_DEADLOCK');
    });

    it('keeps nothing if it is caught inside a savepoint', async () => {
      const error = await failureOf(async () => {
        await database.savepoint(() => rejection(loseDeadlock()).then(() => add(2)));
        await add(3);
      });
      expect(error.message).to.include('A deadlock');
    });

    for (const combinator of ['all', 'allSettled']) {
      it(`keeps nothing of siblings that are queued behind it, in Promise.${combinator}`, async () => {
        let statements;
        await failureOf(async () => {
          await prepareDeadlock();
          statements = [lock(database.get(), 2), add(2), add(3)];
          await Promise[combinator](statements);
        });
        const [deadlock, ...siblings] = await Promise.allSettled(statements);
        expect(deadlock.reason.code).to.equal('ER_LOCK_DEADLOCK');
        expect(siblings.map(({ reason }) => reason.cause)).to.eql([
          deadlock.reason,
          deadlock.reason,
        ]);
        expect(await stored()).to.eql([]);
      });
    }

    it('keeps all or nothing of 200 transactions that lock in opposite orders', async () => {
      const deadlocks = [];
      // The first two transactions wait for each other, so that one deadlock is certain.
      const firstLocks = [gate(), gate()];
      async function work(id) {
        const [first, second] = id % 2 === 0 ? [1, 2] : [2, 1];
        await add(2 * id);
        await lock(database.get(), first).catch((error) => deadlocks.push(error));
        firstLocks[id]?.open();
        await Promise.all(firstLocks);
        await lock(database.get(), second).catch((error) => deadlocks.push(error));
        await add(2 * id + 1);
      }
      const ids = Array.from({ length: 200 }, (_, index) => index);
      const results = await Promise.allSettled(ids.map((id) => inTransaction(() => work(id))));
      const committed = ids.filter((id) => results[id].status === 'fulfilled');
      expect(deadlocks).to.not.eql([]);
      expect(committed).to.have.length(ids.length - deadlocks.length);
      expect(await stored()).to.eql(committed.flatMap((id) => [2 * id, 2 * id + 1]));
    });

    it('lets no statement in once the commit is under way', async () => {
      const committing = gate();
      let straggler;
      await inTransaction(async () => {
        const tx = database.get();
        await add(1);
        await prepareDeadlock();
        const connection = Object.getPrototypeOf(await tx.client.acquireConnection());
        const query = replace(connection, 'query', function (statement, ...rest) {
          if (statement.sql?.startsWith('COMMIT')) committing.open();
          return query.call(this, statement, ...rest);
        });
        straggler = rejection(committing.then(() => lock(tx, 2)));
      });
      expect(await stored()).to.eql([1]);
      expect((await straggler).code).to.equal('ERR_TRANSACTION_ENDED');
    });
  });
});
