// Inside `run`, a statement joins the transaction or is refused. `setUp` has the `name` of a set-up,
// its exports, its `orm`, and `stored()`.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Writable } from 'node:stream';
import { finished, pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { currentCtx, detach, runInCtx, transactional } from 'koa-ambient';
import { fail, job } from '../../support/contract.mjs';
import { rejection } from '../../support/http.mjs';
import { boom } from '../../support/outcome.mjs';

const BUSY = 'ERR_TRANSACTION_BUSY';
const BYPASS = 'ERR_TRANSACTION_BYPASS';
const ROLLED_BACK = 'ERR_TRANSACTION_ROLLED_BACK';

/** Drizzle makes our error the `cause` of its own. */
async function refusalOf(fn) {
  const error = await rejection((async () => await fn())());
  return error.constructor.name === 'DrizzleQueryError' ? error.cause : error;
}

export function itJoinsOrRefuses(setUp) {
  const { name, stored } = setUp;
  let orm, database, db, run;
  beforeEach(() => {
    ({ orm, database, db } = setUp);
    ({ run } = database);
  });

  const add = async (n, handle = db) => await orm.insert(handle, n);
  const execute = (text) => orm.rows(db, text);
  const rollBack = async (work) =>
    expect(await rejection(run(() => work().then(fail)))).to.equal(boom);

  it('refuses each way around the transaction, and still commits the rest', async () => {
    const root = database.get();
    const bypasses = [
      () => orm.insertOnExport(2),
      () => add(3, root),
      () => transactional(setUp.driver).run(() => {}),
      orm.buildInsert?.(db, 4),
      orm.nest && (() => orm.nest(root, (tx) => add(5, tx))),
      orm.pool && (() => orm.pool.query('insert into items values (6)')),
      orm.pool && (() => orm.pool.connect()),
      root.withoutPlugins && (() => add(7, root.withoutPlugins())),
    ].filter(Boolean);
    await run(async () => {
      await add(1);
      for (const bypass of bypasses) {
        const { code, message } = await refusalOf(bypass);
        expect(code, String(bypass)).to.equal(BYPASS);
        expect(message).to.match(/Use db.*database\.outside.*detach.*AsyncLocalStorage\.bind/s);
      }
    });
    expect(await stored()).to.eql([1]);
  });

  if (!/Knex|MySQL|SQLite/.test(name)) {
    it('refuses a client that was taken from the pool before run, in each form of query', async () => {
      const client = await orm.pool.connect();
      const text = 'insert into items values (1)';
      const forms = [
        () => client.query(text),
        () => promisify(client.query).call(client, text, []),
        () => new Promise((_, callback) => client.query({ text, callback })),
        () => new Promise((_, handleError) => client.query({ submit: fail, handleError })),
      ];
      try {
        await client.query('begin');
        await run(async () => {
          for (const form of forms) expect((await rejection(form())).code).to.equal(BYPASS);
          await database.outside(() => client.query('insert into items values (2)'));
          // Otherwise the client would go back to the pool with its own transaction open.
          await client.query('commit');
          await add(3);
        });
      } finally {
        client.release();
      }
      expect(await stored()).to.eql([2, 3]);
    });
  }

  it('refuses a bypass by code that has outlived its savepoint, but not its transaction', async () => {
    const late = [];
    const bindBypass = (n) => late.push(AsyncLocalStorage.bind(() => add(n, setUp.driver.root())));
    await run(async () => {
      await database.savepoint(() => bindBypass(1));
      expect((await refusalOf(late[0])).code).to.equal(BYPASS);
      bindBypass(2);
    });
    await late[1]();
    expect(await stored()).to.eql([2]);
  });

  it('lets outside, detach, a bound task and a job use the pool', async () => {
    const bypass = async (n) => await orm.insertOnExport(n);
    const task = AsyncLocalStorage.bind(() => bypass(1));
    let writes;
    await rollBack(async () => {
      writes = Promise.all([
        task(),
        database.outside(() => bypass(2)),
        detach(() => bypass(3)),
        job(() => bypass(4)),
      ]);
    });
    await writes;
    expect(await stored()).to.eql([1, 2, 3, 4]);
  });

  it('refuses SQL that would end the transaction, wherever it is in the text', async () => {
    const texts = ['commit', '/* done */ commit', '-- done\nCOMMIT;', 'begin', ' ; commit'];
    if (name !== 'SQLite') texts.push("select ';'; commit", 'start transaction');
    texts.push(name === 'MySQL' ? '/*!50000 commit */' : 'end');
    await rollBack(async () => {
      await add(1);
      for (const text of texts) {
        expect((await refusalOf(() => execute(text))).message, text).to.include('inside run()');
      }
    });
    expect(await stored()).to.eql([]);
  });

  it('refuses a rollback, and does not commit if that error is caught', async () => {
    const texts = ['rollback', name === 'SQLite' ? '/**/rollback' : 'select 1; rollback; begin'];
    for (const text of texts) {
      const work = () => add(1).then(() => rejection(execute(text)));
      const { code, cause } = await rejection(run(work));
      expect([code, cause.name, await stored()]).to.eql([ROLLED_BACK, 'TypeError', []]);
    }
  });

  it('sends such words inside strings and comments', async () => {
    const text = "/* ; commit */ select 'it''s; commit' as said -- ; rollback";
    expect(await run(() => execute(text))).to.eql([{ said: "it's; commit" }]);
  });

  for (const [where, start] of Object.entries({
    run: (work) => run(work),
    'a savepoint': (work) => run(() => database.savepoint(work)),
    ...(name !== 'pg' && { 'db.transaction': (work) => orm.nest(db, work) }),
  })) {
    it(`commits nothing of an async forEach in ${where}`, async () => {
      for (const numbers of [[1], [1, 2, 3]]) {
        const items = [];
        async function work(tx = db) {
          await add(9, tx);
          numbers.forEach((n) => items.push(rejection(add(n, tx).then(() => add(n + 10, tx)))));
        }
        expect((await rejection(start(work))).code).to.equal(ROLLED_BACK);
        await Promise.all(items);
        expect(await stored()).to.eql([]);
      }
    });
  }

  it('lets a mock ctx join a run that has no request, and no other job', async () => {
    const seen = [];
    const look = () => seen.push(database.inTransaction);
    await rollBack(async () => {
      await add(1);
      await runInCtx({ ctx: {} }, async () => {
        expect(await execute('select n from items')).to.eql([{ n: 1 }]);
        await run(() => add(2));
        look();
      });
      await job(look);
      await database.outside(() => runInCtx({ ctx: {} }, look));
    });
    await job(() => run(() => runInCtx({ ctx: {} }, look)));
    expect([seen, await stored()]).to.eql([[true, false, false, false], []]);
  });

  it('gives a mock ctx to its afterCommit callback, and no transaction that has ended', async () => {
    const ctx = {};
    const seen = [];
    let late;
    await run(async () => {
      late = AsyncLocalStorage.bind(() => runInCtx({ ctx: {} }, () => add(1)));
      await runInCtx({ ctx }, () => database.afterCommit(() => seen.push(currentCtx())));
    });
    await late();
    expect([seen[0] === ctx, await stored()]).to.eql([true, [1]]);
  });

  if (name === 'pg') return;

  it('makes a run of db.transaction(work)', async () => {
    const mails = [];
    async function work(tx, n) {
      await add(n, tx);
      await add(n + 1);
      await run(() => add(n + 2));
      database.afterCommit(() => mails.push(n));
      return n;
    }
    expect(await rejection(orm.nest(db, (tx) => work(tx, 1).then(fail)))).to.equal(boom);
    expect(await orm.nestSerializable(db, (tx) => work(tx, 4))).to.equal(4);
    expect([await stored(), mails]).to.eql([[4, 5, 6], [4]]);
  });

  it('gives the options of db.transaction(work) to that run', async () => {
    const join = () => run(() => 'joined', { serializable: true });
    expect(await orm.nestSerializable(db, join)).to.equal('joined');
    expect((await rejection(orm.nest(db, join))).code).to.equal('ERR_TRANSACTION_OPTIONS');
  });

  if (name === 'TypeORM') {
    it('lets a repository from before run join', async () => {
      const items = db.getRepository(orm.Item);
      await rollBack(() => items.save({ n: 1 }));
      await run(() => items.save({ n: 2 }));
      expect(await stored()).to.eql([2]);
    });
  }

  if (name === 'Drizzle' || name === 'Prisma') return;

  for (const count of [2, 3000]) {
    const fill = () => setUp.query(`insert into items values ${valuesUpTo(count)}`);

    it(`refuses a write for each of ${count} streamed rows, and goes on after the loop`, async () => {
      await fill();
      await run(async () => {
        async function copyRows() {
          for await (const { n } of await orm.stream(db)) await add(-n);
        }
        expect((await rejection(copyRows())).code).to.equal(BUSY);
        await add(0);
      });
      expect(await stored()).to.have.length(count + 1);
    });

    if (name === 'Kysely' || name === 'SQLite') continue;

    it(`lets no write escape from a listener or a Writable, with ${count} streamed rows`, async () => {
      await fill();
      const writes = [];
      await rollBack(async () => {
        const stream = await orm.stream(db);
        stream.once('data', () => writes.push(Promise.allSettled([add(-1)])));
        stream.once('end', () => writes.push(add(-2)));
        await finished(stream.resume());
        await Promise.all(writes);

        const write = ({ n }, _, done) => add(-n - 2).then(() => done(), done);
        const piped = pipeline(await orm.stream(db), new Writable({ objectMode: true, write }));
        await Promise.allSettled([piped]);
      });
      expect([writes.length, (await stored()).length]).to.eql([2, count]);
    });
  }

  it('refuses a statement beside a stream that is half read', async () => {
    await run(async () => {
      await add(1);
      const rows = (await orm.streamMany(db))[Symbol.asyncIterator]();
      await rows.next();
      expect((await rejection(add(2))).code).to.equal(BUSY);
      await rows.return();
      await add(3);
    });
    expect(await stored()).to.eql([1, 3]);
  });
}

function valuesUpTo(count) {
  return Array.from({ length: count }, (_, index) => `(${index + 1})`).join();
}
