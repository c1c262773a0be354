// Ordinary application code, through `db` and through the ORM's own transaction. Mocha fails a test
// that leaves an unhandled rejection, which would crash an app.
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import { currentCtx, transactional, withState } from 'koa-ambient';
import { codeOf, fail, job } from '../../support/contract.mjs';
import { connect, gate, rejection, serveWith, until } from '../../support/http.mjs';
import { boom } from '../../support/outcome.mjs';

const ENDED = 'ERR_TRANSACTION_ENDED';

/** `setUp` has the `name` of a set-up, its `driver` and `orm`, and `stored()`. */
export function itBehavesLikeTheOrm(setUp) {
  const { name, stored } = setUp;
  let orm, root, database, db;
  beforeEach(() => {
    ({ orm } = setUp);
    root = setUp.driver.root();
    database = transactional({ ...setUp.driver, key: () => currentCtx().state.tenant });
    db = database.handle;
  });

  const inTransaction = (work) => job(() => database.run(work));
  const add = async (n, handle = db) => await orm.insert(handle, n);

  /** Each way gives `work` a handle. pg has no transaction of its own. */
  const ways = { db: (work) => inTransaction(() => work(db)) };
  if (name !== 'pg') ways["the ORM's own transaction"] = (work) => orm.nest(root, work);

  for (const [way, transact] of Object.entries(ways)) {
    it(`orphans no promise in the late branch of a failed Promise.all, with ${way}`, async () => {
      const ended = gate();
      let late;
      function work(tx) {
        late = ended.then(() => Promise.allSettled([add(1, tx), orm.insert(tx, 2)]));
        return Promise.all([fail(), late]);
      }
      expect(await rejection(transact(work))).to.equal(boom);
      ended.open();
      const statuses = (await late).map(({ status }) => status);
      // Some ORMs send such a statement on the connection that they have returned to the pool.
      if (way === 'db') expect([statuses, await stored()]).to.eql([['rejected', 'rejected'], []]);
    });

    it(`lets a timer catch the error of its late statement, with ${way}`, async () => {
      const [ended, settled] = [gate(), gate()];
      await transact(async (tx) => {
        const sendLate = () => orm.insert(tx, 1).then(settled.open, settled.open);
        ended.then(() => setTimeout(sendLate));
      });
      ended.open();
      const result = await settled;
      if (way === 'db') expect([result.code, await stored()]).to.eql([ENDED, []]);
    });

    // Kysely and the oldest Prisma have no nested transactions.
    if (way === 'db' || !['Kysely', 'SQLite', 'Prisma'].includes(name)) {
      const nest = (tx, work) =>
        way === 'db' ? database.savepoint(() => work(db)) : orm.nest(tx, work);

      it(`sends a statement beside a savepoint, with ${way}`, async () => {
        const addNested = async (tx) => await nest(tx, (inner) => add(1, inner));
        await transact((tx) => Promise.all([addNested(tx), orm.insert(tx, 2)]));
        expect(await stored()).to.eql([1, 2]);
      });

      // Of the ORMs, only Knex lets its nested transactions take turns.
      if (way === 'db' || ['Knex', 'MySQL'].includes(name)) {
        it(`skips only the items whose savepoint fails, with ${way}`, async () => {
          const addOrSkip = (tx, n) => nest(tx, (inner) => add(n, inner)).catch(() => {});
          await transact((tx) => Promise.all([1, 2, 1, 3].map((n) => addOrSkip(tx, n))));
          expect(await stored()).to.eql([1, 2, 3]);
        });
      }
    }
  }

  /** Each use returns a promise or a query builder, and must not throw. */
  function startEveryUse() {
    const read = (stream) => Readable.from(stream).toArray();
    return [
      orm.insert(db, 1),
      orm.rows(db, 'insert into items values (2)'),
      orm.insertBatch(db, [3, 4]),
      orm.insertInSteps?.(db, 5),
      orm.nest?.(db, (tx) => add(6, tx)),
      orm.stream && Promise.resolve(orm.stream(db)).then(read),
    ].filter(Boolean);
  }
  const codesOf = (uses) => Promise.all(uses.map((use) => codeOf(() => use)));

  for (const [what, finish, isSavepoint] of [
    ['a commit', () => {}],
    ['a rollback', fail],
    ['a savepoint', () => {}, true],
    ['a failed savepoint', fail, true],
  ]) {
    it(`rejects every use of db after ${what}, while the connection is in a transaction`, async () => {
      const ended = gate();
      let late, thrown;
      function work() {
        late = ended.then(() => codesOf(startEveryUse()));
        thrown = ended.then(() => codeOf(database.get));
        return finish();
      }
      if (!isSavepoint) await Promise.allSettled([inTransaction(work)]);
      async function next() {
        if (isSavepoint) await Promise.allSettled([database.savepoint(work)]);
        ended.open();
        await late;
        await add(9);
      }
      const [{ reason }] = await Promise.allSettled([inTransaction(next)]);
      expect([...new Set([...(await late), await thrown])]).to.eql([ENDED]);
      // A savepoint that was released without its late statements is half of a unit of work.
      expect([reason?.code, await stored()]).to.eql(
        what === 'a savepoint' ? ['ERR_TRANSACTION_ROLLED_BACK', []] : [undefined, [9]],
      );
    });
  }

  it('rejects every use of db under another key', async () => {
    const codes = await inTransaction(() =>
      withState({ tenant: 'other' }, async () => [
        await codeOf(database.get),
        ...(await codesOf(startEveryUse())),
      ]),
    );
    expect([[...new Set(codes)], await stored()]).to.eql([['ERR_TRANSACTION_KEY'], []]);
  });

  it('sends the error of a late listener to the app, whether or not it awaits its statement', async () => {
    const server = await serveWith(async ({ req }) => {
      await database.run(() => {
        req.on('data', () => void orm.insert(db, 1).then(() => {}));
        req.on('data', async () => {
          await tick();
          await orm.insert(db, 2);
        });
      });
      client.write('a');
      await once(req, 'end');
    });
    const client = connect(server, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n');
    await until(() => server.app.errors.length === 2);
    expect([server.app.errors.map(({ code }) => code), await stored()]).to.eql([
      [ENDED, ENDED],
      [],
    ]);
  });

  /** Calls `beside` while a savepoint is open, and then lets the savepoint call `finish`. */
  async function besideSavepoint(beside, finish, { savepoint } = database) {
    const [opened, done] = [gate(), gate()];
    const part = savepoint(() =>
      tick()
        .then(opened.open)
        .then(() => done.then(finish)),
    );
    await opened;
    await beside();
    done.open();
    await part.catch(() => {});
  }

  it('keeps a statement from beside a savepoint, or rejects if the rollback undid it', async () => {
    const addInNestedRun = (n) => () => database.run(() => add(n));
    await inTransaction(() => besideSavepoint(addInNestedRun(1), () => {}));
    const error = await rejection(inTransaction(() => besideSavepoint(addInNestedRun(2), fail)));
    expect([error.code, error.cause]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', boom]);
    expect(await stored()).to.eql([1]);
  });

  it('goes on after the rollback of a savepoint that the statement itself was in', async () => {
    const inner = () =>
      besideSavepoint(
        () => add(1),
        () => {},
      ).then(fail);
    await inTransaction(() => rejection(database.savepoint(inner)).then(() => add(2)));
    expect(await stored()).to.eql([2]);
  });

  it('keeps the statements that each caller sends after its own savepoint', async () => {
    const addAfterFailure = (n) => rejection(database.savepoint(fail)).then(() => add(n));
    await inTransaction(() => Promise.all([1, 2, 3].map(addAfterFailure)));
    expect(await stored()).to.eql([1, 2, 3]);
  });

  it("notices an undone statement with the user's own savepoint option too", async () => {
    async function savepoint(tx, work) {
      await orm.rows(tx, 'savepoint own');
      await work(tx).catch(() => orm.rows(tx, 'rollback to savepoint own'));
    }
    const own = transactional({ ...setUp.driver, savepoint });
    const work = () => besideSavepoint(() => add(1, own.handle), fail, own);
    expect(await codeOf(() => own.run(work))).to.equal('ERR_TRANSACTION_ROLLED_BACK');
  });

  if (name === 'pg') return;

  it('refuses a nested transaction that asks for a stricter isolation level', async () => {
    const nested = (n) => () => orm.nestSerializable(db, (tx) => add(n, tx));
    await job(() => database.run(nested(1), { isolationLevel: 'serializable' }));
    await inTransaction(() => orm.nest(db, (tx) => add(2, tx)));
    const [{ reason }] = await Promise.allSettled([inTransaction(nested(3))]);
    // Every transaction of SQLite is serializable.
    expect([reason?.name, await stored()]).to.eql(
      name === 'SQLite' ? [undefined, [1, 2, 3]] : ['TypeError', [1, 2]],
    );
  });
}
