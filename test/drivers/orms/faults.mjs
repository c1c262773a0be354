// The faults after which an ORM on PostgreSQL reports something that is not true.
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import { job } from '../../support/contract.mjs';
import { beforeAll, collectConsoleErrors, rejection, replace, until } from '../../support/http.mjs';
import { loadBlock } from './blocks.mjs';

const WAIT_FOR_LOCK = 'select 1 as n from pg_advisory_xact_lock(1)';

const QUERY_TIMEOUT = {
  Knex: ['connection: {}', 'connection: { query_timeout: 700 }'],
  TypeORM: ['connectTimeoutMS', 'extra: { query_timeout: 700 }, connectTimeoutMS'],
  other: ['connectionTimeoutMillis', 'query_timeout: 700, connectionTimeoutMillis'],
};

/** `getAdmin()` gives a pool of one connection, on a server that has the table `items`. */
export function itTellsTheTruth(name, getAdmin, options) {
  let admin, database, orm, mails;

  beforeAll(async () => {
    admin = getAdmin();
    await admin.query(`drop table if exists slow_commits;
      create table slow_commits (n int);
      create or replace function wait() returns trigger language plpgsql
        as $$ begin perform pg_advisory_xact_lock(1); return null; end $$;
      create constraint trigger wait after insert on slow_commits
        initially deferred for each row execute function wait()`);
    const edit = QUERY_TIMEOUT[name] ?? QUERY_TIMEOUT.other;
    ({ database, orm } = await loadBlock(name, [edit], options));
    orm.limit(1);
  });

  beforeEach(async () => {
    collectConsoleErrors();
    replace(console, 'log', () => {});
    mails = [];
    await admin.query('truncate items');
  });

  afterEach('has no connection out or in a transaction', async () => {
    await unlock();
    await until(() => orm.countOut() === 0);
    const inTransaction = `select from pg_stat_activity
      where xact_start is not null and backend_type = 'client backend' and pid <> pg_backend_pid()`;
    await until(async () => (await admin.query(inTransaction)).rowCount === 0);
  });

  const lock = () => admin.query('select pg_advisory_lock(1)');
  const unlock = () => admin.query('select pg_advisory_unlock_all()');
  const add = async (n) => orm.insert(database.get(), n);
  const execute = async (text) => orm.rows(database.get(), text);

  async function stored() {
    const { rows } = await admin.query('select n from items order by n');
    return rows.map(({ n }) => n);
  }

  /** Adds `n`, and then calls `more`, in a transaction. */
  function addAnd(n, more = () => {}, runOptions = undefined) {
    async function work() {
      database.afterCommit(() => mails.push(n));
      await add(n);
      await more();
    }
    return job(() => database.run(work, runOptions));
  }

  /** The next request must not commit what the failed one has left on the connection. */
  async function expectNothingLeft() {
    await unlock();
    await addAnd(2);
    expect([await stored(), mails]).to.eql([[2], [2]]);
  }

  it('resolves only after a commit, whenever a statement that nobody awaits fails', async () => {
    const resolved = [];
    const delays = [0, 1, 2, 4, 8, 16, 32, 64].flatMap((count) => [
      [count, () => undefined],
      [count, tick],
    ]);
    for (const [n, [count, pause]] of delays.entries()) {
      let straggler;
      async function failLater(tx) {
        for (let done = 0; done < count; done++) await pause();
        await orm.rows(tx, 'select 1 / 0');
      }
      const [{ status }] = await Promise.allSettled([
        addAnd(n, () => {
          straggler = rejection(failLater(database.get()));
        }),
      ]);
      await straggler;
      if (status === 'fulfilled') resolved.push(n);
    }
    expect([await stored(), mails]).to.eql([resolved, resolved]);
  });

  it('gives the failed statement as the cause, after a commit that was a rollback', async () => {
    const error = await rejection(addAnd(1, () => rejection(execute('select 1 / 0'))));
    expect([error.code, error.cause.code]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', '22012']);
    await expectNothingLeft();
  });

  for (const [how, work] of Object.entries({
    'is thrown': () => execute(WAIT_FOR_LOCK),
    'is caught, and the statement then succeeds': async () => {
      await rejection(execute(WAIT_FOR_LOCK));
      await unlock();
      await add(3).catch(() => {});
    },
    'is caught around a savepoint': async () => {
      await rejection(database.savepoint(() => execute(WAIT_FOR_LOCK)));
      await unlock();
    },
    'comes after the work has returned': async () => {
      execute(WAIT_FOR_LOCK).catch(() => {});
      const waiting = 'select from pg_locks where not granted';
      await until(async () => (await admin.query(waiting)).rowCount > 0);
    },
  })) {
    it(`keeps nothing after a query_timeout that ${how}`, async () => {
      await lock();
      await rejection(addAnd(1, work));
      await expectNothingLeft();
    });
  }

  it('says that it does not know the result of a commit whose answer is lost, and does not retry', async () => {
    await lock();
    let attempts = 0;
    function slowDownCommit() {
      attempts++;
      return execute('insert into slow_commits values (1)');
    }
    const error = await rejection(addAnd(1, slowDownCommit, { retries: 1 }));
    expect([error.code, attempts]).to.eql(['ERR_TRANSACTION_IN_DOUBT', 1]);
    expect(error.message).to.include('may or may not have been committed');
    await unlock();
    await until(async () => (await stored()).length === 1);
    expect(mails).to.eql([]);
  });

  it('keeps nothing if the work sends its own commit or rollback', async () => {
    for (const commit of ['commit', 'end']) {
      const error = await rejection(addAnd(1, () => execute(commit)));
      expect(`${error.message} ${error.cause?.message}`).to.include('inside run()');
    }
    for (const rollback of ['rollback', 'abort']) {
      await rejection(addAnd(1, () => execute(rollback).then(() => add(3).catch(() => {}))));
    }
    await expectNothingLeft();
  });

  it('returns no connection to the pool in a transaction that a rollback has begun', async () => {
    for (const rollback of ['rollback and chain', 'rollback; begin']) {
      await rejection(addAnd(1, () => execute(rollback)));
      await add(2);
      expect(await stored()).to.eql([2]);
      await admin.query('truncate items');
    }
  });

  it('rejects if the work sends a rollback after a comment', async () => {
    for (const more of [() => {}, () => add(3)]) {
      await rejection(addAnd(1, () => execute('/* comment */ rollback').then(more)));
    }
    await expectNothingLeft();
  });
}
