// What the README says that our adapters get right, and a hand-written transaction does not.
import { AsyncLocalStorage } from 'node:async_hooks';
import { expect } from 'chai';
import { transactional } from 'koa-ambient';
import { pgDriver } from 'koa-ambient/pg';
import { Pool } from 'pg';
import { fail } from '../support/contract.mjs';
import { beforeAll, gate, rejection } from '../support/http.mjs';
import { endAfterTest, useOwnPostgres } from '../support/postgres.mjs';

/** The usual way to write it. */
function handWritten(pool) {
  const storage = new AsyncLocalStorage();
  async function run(work) {
    const client = await pool.connect();
    try {
      await client.query('begin');
      const result = await storage.run(client, work);
      await client.query('commit');
      return result;
    } catch (error) {
      await client.query('rollback');
      throw error;
    } finally {
      client.release();
    }
  }
  return { run, handle: { query: (...args) => (storage.getStore() ?? pool).query(...args) } };
}

const ours = (pool) => transactional(pgDriver(pool));

describe('a hand-written transaction and ours, on PostgreSQL,', () => {
  let admin;
  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query('create table items (n int primary key)');
  });

  /** Says `'resolved'`, or gives the code or the message of the error. */
  const outcomeOf = (promise) =>
    promise.then(
      () => 'resolved',
      (error) => error.code ?? error.message,
    );

  /** Plays `scenario` on a pool of one connection, and gives its outcome and the committed rows. */
  async function play(createDatabase, scenario, poolOptions) {
    await admin.query('truncate items');
    const { run, handle } = createDatabase(endAfterTest(new Pool({ max: 1, ...poolOptions })));
    const add = (n) => handle.query('insert into items values ($1)', [n]);
    const outcome = await scenario(run, add, handle);
    const { rows } = await admin.query('select n from items order by n');
    return [outcome, rows.map(({ n }) => n)];
  }

  it('differ when a caught error turns the commit into a rollback', async () => {
    const scenario = (run, add) => outcomeOf(run(() => add(1).then(() => rejection(add(1)))));
    expect(await play(handWritten, scenario)).to.eql(['resolved', []]);
    expect(await play(ours, scenario)).to.eql(['ERR_TRANSACTION_ROLLED_BACK', []]);
  });

  it("differ when a timer's late query meets the transaction of another request", async () => {
    async function scenario(run, add) {
      const [otherHasBegun, late] = [gate(), gate()];
      await run(async () => {
        await add(1);
        otherHasBegun.then(() => setTimeout(() => late.open(outcomeOf(add(2)))));
      });
      async function otherRequest() {
        otherHasBegun.open();
        await late;
        await fail();
      }
      await rejection(run(otherRequest));
      return late;
    }
    // The query has succeeded, but the other request's rollback has undone it.
    expect(await play(handWritten, scenario)).to.eql(['resolved', [1]]);
    expect(await play(ours, scenario)).to.eql(['ERR_TRANSACTION_ENDED', [1]]);
  });

  it('differ when a query times out, and the next request commits what was left', async () => {
    async function scenario(run, add, db) {
      await admin.query('select pg_advisory_lock(1)');
      const waitForLock = () => db.query('select pg_advisory_xact_lock(1)');
      const outcome = await outcomeOf(run(() => add(1).then(waitForLock)));
      await admin.query('select pg_advisory_unlock(1)');
      await run(() => add(2));
      return outcome;
    }
    // The rollback times out too, so the connection returns to the pool in its transaction.
    const options = { query_timeout: 700 };
    expect(await play(handWritten, scenario, options)).to.eql(['Query read timeout', [1, 2]]);
    expect(await play(ours, scenario, options)).to.eql(['Query read timeout', [2]]);
  });
});
