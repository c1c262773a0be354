import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { currentCtx, drain } from 'koa-ambient';
import { fail, itKeepsTheContract, job } from '../support/contract.mjs';
import {
  beforeAll,
  collectConsoleErrors,
  rejection,
  replace,
  send,
  serveWith,
  until,
} from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';
import { dropConnections, useOwnPostgres } from '../support/postgres.mjs';
import { compileUse, loadBlock, POSTGRES_BLOCKS } from './orms/blocks.mjs';

const TENANTS = 50;
/** Enough for each mix of the multiples of 5, 7 and 11 below. */
const REQUESTS = 400;

/** ORMs wrap the driver's error. */
const describeError = (error) =>
  error ? `${error.code} ${error.message} ${describeError(error.cause)}` : '';

for (const name of POSTGRES_BLOCKS) {
  describe(`the block for ${name}, on PostgreSQL,`, () => {
    let admin, folder, database, orm;

    beforeAll(async () => {
      admin = await useOwnPostgres();
      await admin.query(`create table items (n int primary key);
        create table late (n int unique deferrable initially deferred);
        create table writes (id int, claimed text, actual text)`);
      ({ folder, database, orm } = await loadBlock(name));
      orm.limit(2);
    });

    beforeEach(() => admin.query('truncate items, late, writes'));

    afterEach('has no connection out', async () => {
      await until(() => orm.countOut() === 0);
      const open = await admin.query("select from pg_stat_activity where state like 'idle in%'");
      expect(open.rowCount).to.equal(0);
    });

    const stored = async () =>
      (await admin.query('select n from items order by n')).rows.map(({ n }) => n);
    const add = async (n) => orm.insert(database.get(), n);
    const execute = async (text) => orm.rows(database.get(), text);
    const inTransaction = (work, options) => job(() => database.run(work, options));

    /** Expects that `work` fails, with no row stored and no `afterCommit` started. */
    async function failureOf(work) {
      let mails = 0;
      const whole = async () => {
        database.afterCommit(() => mails++);
        await add(1);
        await work();
      };
      const error = await rejection(inTransaction(whole));
      expect([await stored(), mails]).to.eql([[], 0]);
      return error;
    }

    itKeepsTheContract(() => ({ database, insert: orm.insert, stored }));

    it('compiles, with a typed handle and typed options', () => {
      const typedUse = `${orm.typedUse ?? ''}
        database.run(() => 1, { isolationLevel: 'repeatable read', readOnly: true, retries: 3 });`;
      expect(compileUse(folder, { ...orm, typedUse })).to.equal('');
    }).timeout(300_000);

    it('passes its options on', async () => {
      const level = () => execute("select current_setting('transaction_isolation') as level");
      expect(await inTransaction(level)).to.eql([{ level: 'read committed' }]);
      expect(await inTransaction(level, orm.serializable)).to.eql([{ level: 'serializable' }]);
    });

    it('reports a swallowed statement that failed, and a commit that fails', async () => {
      await failureOf(() => add(1).catch(() => {}));
      const error = await failureOf(() => execute('insert into late values (1), (1)'));
      expect(describeError(error)).to.match(/23505|UniqueConstraint/);
    });

    it('goes on after a statement that failed in a savepoint, swallowed or not', async () => {
      await inTransaction(async () => {
        await add(1);
        await rejection(database.savepoint(() => add(2).then(() => add(1))));
        await rejection(database.savepoint(() => add(3).then(() => add(1).catch(() => {}))));
        await add(4);
      });
      expect(await stored()).to.eql([1, 4]);
    });

    it("rejects a statement on a kept handle, also while its connection is in another's transaction", async () => {
      for (const finish of [() => {}, fail]) {
        let kept;
        const keepHandle = () => {
          kept = database.get();
          return finish();
        };
        await Promise.allSettled([inTransaction(keepHandle)]);
        const use = () => rejection((async () => orm.insert(kept, 1))());
        await use();
        await Promise.all([inTransaction(use), inTransaction(use)]);
      }
      expect(await stored()).to.eql([]);
    });

    it('keeps nothing of a sibling that goes on with its handle through a rollback', async () => {
      for (let delay = 0; delay < 15; delay++) {
        let sibling;
        async function write(handle) {
          for (let n = 2; n < 5000; n++) await (orm.insertInSteps ?? orm.insert)(handle, n);
        }
        const work = () => {
          sibling = write(database.get());
          return Promise.all([sibling, sleep(delay).then(fail)]);
        };
        await failureOf(work);
        await rejection(sibling);
        await inTransaction(() =>
          rejection(database.savepoint(work)).then(() => rejection(sibling)),
        );
        expect(await stored()).to.eql([]);
      }
    });

    it('survives dropped connections, idle or in use, and gives the real error', async () => {
      collectConsoleErrors();
      replace(console, 'log', () => {});
      const drop = () => dropConnections(admin).then(() => sleep(50));
      await inTransaction(() => execute('select 1'));
      await drop();
      expect(await failureOf(() => drop().then(fail))).to.equal(boom);
      expect(await failureOf(() => database.savepoint(() => drop().then(fail)))).to.equal(boom);
      await failureOf(drop);
      const inStatement = () => execute('select pg_terminate_backend(pg_backend_pid())');
      expect(describeError(await failureOf(inStatement))).to.include('57P01');
      await sleep(50);
      expect(describeError(await rejection(inStatement()))).to.include('57P01');
      await sleep(50);
      await inTransaction(() => add(2));
      expect(await stored()).to.eql([2]);
    });

    it(`keeps ${TENANTS} tenants apart on a pool of 2, through throws and client disconnects`, async () => {
      const [committed, mails, acknowledged, crossed] = [[], [], [], []];
      const leaving = new Map();
      const server = await serveWith(async (ctx) => {
        const id = Number(ctx.query.id);
        ctx.state.tenant = `t${id % TENANTS}`;
        async function write() {
          const { tenant } = currentCtx().state;
          const [{ actual }] = await execute(`insert into writes
            values (${id}, '${tenant}', current_setting('app.tenant')) returning actual`);
          if (actual !== tenant) crossed.push(id);
        }
        await database.run(async () => {
          await execute(`select set_config('app.tenant', '${ctx.state.tenant}', true)`);
          database.afterCommit(() => mails.push(id));
          await write();
          leaving.get(id)?.abort();
          if (id % 7 === 0) await Promise.all([write().then(write).then(write), fail()]);
          if (id % 11 === 0) await database.run(() => write().then(fail)).catch(() => {});
          if (id % 3 === 0) await rejection(database.savepoint(() => write().then(fail)));
          await database.run(write);
          if (id % 2 === 0) ctx.signal.throwIfAborted();
        });
        committed.push(id);
        ctx.status = 201;
      });

      let lastId = 0;
      async function client() {
        while (lastId < REQUESTS) {
          lastId++;
          const id = lastId;
          if (id % 5 === 0) leaving.set(id, new AbortController());
          const request = { path: `/?id=${id}`, signal: leaving.get(id)?.signal };
          if ((await send(server, request).catch(() => ({}))).status === 201) acknowledged.push(id);
        }
      }
      await Promise.all(Array.from({ length: TENANTS }, client));
      await drain({ app: server.app });

      const sorted = (ids) => ids.toSorted((a, b) => a - b);
      const ids = Array.from({ length: REQUESTS }, (_, index) => index + 1);
      const { rows } = await admin.query('select id from writes order by id');
      expect(crossed).to.eql([]);
      expect(sorted(acknowledged)).to.eql(ids.filter((id) => id % 5 && id % 7 && id % 11));
      expect(rows.map(({ id }) => id)).to.eql(sorted([...committed, ...committed]));
      expect(sorted(mails)).to.eql(sorted(committed));
    }).timeout(120_000);
  });
}
