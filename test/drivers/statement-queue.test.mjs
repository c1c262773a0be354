// A transaction sends one statement at a time on PostgreSQL. mysql.test.mjs has the same for MySQL.
import { createHook } from 'node:async_hooks';
import { once } from 'node:events';
import { pipeline } from 'node:stream/promises';
import { expect } from 'chai';
import { job } from '../support/contract.mjs';
import { beforeAll, collectCrashes, gate, rejection, replace, until } from '../support/http.mjs';
import { useOwnPostgres } from '../support/postgres.mjs';
import { loadBlock, POSTGRES_BLOCKS, requireDriver } from './orms/blocks.mjs';

const { Client, Query } = requireDriver('pg');
const Cursor = requireDriver('pg-cursor');
const QueryStream = requireDriver('pg-query-stream');

const QUERY_TIMEOUT = {
  Knex: ['connection: {}', 'connection: { query_timeout: 700 }'],
  TypeORM: ['connectTimeoutMS', 'extra: { query_timeout: 700 }, connectTimeoutMS'],
  other: ['connectionTimeoutMillis', 'query_timeout: 700, connectionTimeoutMillis'],
};
const WAIT_FOR_LOCK = 'select 1 as n from pg_advisory_xact_lock(1)';

const range = (length) => Array.from({ length }, (_, index) => index);

describe('the queue of statements', () => {
  let admin, block;

  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query(`create table items (n int primary key);
      create table slow_commits (n int);
      create function wait() returns trigger language plpgsql
        as $$ begin perform pg_advisory_xact_lock(1); return null; end $$;
      create constraint trigger wait after insert on slow_commits
        initially deferred for each row execute function wait()`);
  });
  beforeEach(() => admin.query('truncate items'));
  afterEach('has no connection out', async () => {
    await admin.query('select pg_advisory_unlock_all()');
    await until(() => block.orm.countOut() === 0);
  });

  const inTransaction = (work) => job(() => block.database.run(work));
  const execute = async (text) => block.orm.rows(block.db, text);
  const lock = () => admin.query('select pg_advisory_lock(1)');

  async function stored() {
    const { rows } = await admin.query('select n from items order by n');
    return rows.map(({ n }) => n);
  }

  function useBlock(name, edits) {
    beforeAll(async () => {
      block = await loadBlock(name, edits);
      block.orm.limit(1);
    });
  }

  for (const name of POSTGRES_BLOCKS) {
    describe(`on ${name}, with a query_timeout,`, () => {
      useBlock(name, [QUERY_TIMEOUT[name] ?? QUERY_TIMEOUT.other]);

      it('does not count the wait in the queue, and keeps the order', async () => {
        const slowInsert = (n) =>
          execute(`insert into items select count(*) * 10 + ${n} from items
            where (select true from pg_sleep(0.2))`);
        await inTransaction(() => Promise.all(range(6).map(slowInsert)));
        expect(await stored()).to.eql([0, 11, 22, 33, 44, 55]);
      });

      // pg warns only once in a process, so this checks the condition of its warning.
      it('gives pg no statement while another one waits there, which is deprecated', async () => {
        const lengths = [];
        const query = replace(Client.prototype, 'query', function (...args) {
          lengths.push(this._queryQueue.length);
          return query.apply(this, args);
        });
        const texts = ['select 1 as n', 'select 2 as n', 'select 1 / 0', 'select 3', 'select 4'];
        await rejection(inTransaction(() => Promise.all(texts.map(execute))));
        expect(new Set(lengths)).to.eql(new Set([0]));
      });

      it('keeps nothing that is queued behind a rollback after a comment', async () => {
        const texts = ['/* comment */ rollback', 'insert into items values (1)'];
        await rejection(inTransaction(() => Promise.all(texts.map(execute))));
        expect(await stored()).to.eql([]);
      });

      it('gives a commit whose answer is lost its own code', async () => {
        await lock();
        const error = await rejection(
          inTransaction(() => execute('insert into slow_commits values (1)')),
        );
        expect(error.code).to.equal('ERR_TRANSACTION_IN_DOUBT');
      });
    });
  }

  describe('on Knex, in pipeline mode,', () => {
    useBlock('Knex', [['connection: {}', 'connection: { pipeline: true }']]);

    it('does not wait for a statement that has timed out', async () => {
      replace(console, 'log', () => {});
      await lock();
      const error = await rejection(inTransaction(() => block.db.raw(WAIT_FOR_LOCK).timeout(10)));
      // The test still holds the lock, so the statement cannot have finished.
      const { rows } = await admin.query('select pg_advisory_unlock(1) as held');
      expect([error.name, rows]).to.eql(['KnexTimeoutError', [{ held: true }]]);
    });
  });

  describe('on pg', () => {
    useBlock('pg');

    it('refuses what is queued behind a statement that has timed out', async () => {
      await lock();
      let results;
      async function work() {
        results = await Promise.allSettled([
          block.db.query({ text: WAIT_FOR_LOCK, query_timeout: 20 }),
          execute('insert into items values (1)'),
        ]);
      }
      await rejection(inTransaction(work));
      const [timeout, refusal] = results.map(({ reason }) => reason);
      expect(refusal).to.include({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: timeout });
    });

    it('calls a callback in each place where pg takes one', async () => {
      const answers = range(4).map(gate);
      const [first, second, third, fourth] = answers.map(
        ({ open }) =>
          (error, result) =>
            open(error?.code ?? result.rows[0].n),
      );
      function work() {
        block.db.query('select 1 as n', first);
        block.db.query('select $1::int as n', [2], second);
        block.db.query({ text: 'select 3 as n', callback: third });
        block.db.query('select 1 / 0', fourth);
      }
      await rejection(inTransaction(work));
      expect(await Promise.all(answers)).to.eql([1, 2, 3, '22012']);
    });

    it('reads a config when it is passed, as pg does', async () => {
      class Insert {
        get text() {
          return 'insert into items values ($1)';
        }
      }
      const config = new Insert();
      const insert = (n) => block.db.query(Object.assign(config, { values: [n] }));
      await inTransaction(() => Promise.all(range(3).map(insert)));
      expect(await stored()).to.eql([0, 1, 2]);
    });

    it('makes ten times as many promises for ten times as many statements', async () => {
      async function countPromises(statements) {
        let count = 0;
        function init(id, type) {
          if (type === 'PROMISE') count++;
        }
        const hook = createHook({ init }).enable();
        await inTransaction(() => Promise.all(range(statements).map(() => execute('select'))));
        hook.disable();
        return count;
      }
      expect(await countPromises(2000)).to.be.below(11 * (await countPromises(200)));
    });
  });

  describe("on the pg client of TypeORM's query runner", () => {
    useBlock('TypeORM');
    const connect = () => block.db.queryRunner.connect();

    const READERS = {
      cursor: (client, text) => client.query(new Cursor(text)).read(10),
      stream: (client, text) => client.query(new QueryStream(text)).toArray(),
      'query with events': async (client, text) =>
        (await once(client.query(new Query(text)), 'end'))[0].rows,
      'query with a callback': (client, text) =>
        new Promise((resolve, reject) => {
          client.query(new Query(text), (error, result) =>
            error ? reject(error) : resolve(result.rows),
          );
        }),
    };

    for (const [kind, read] of Object.entries(READERS)) {
      it(`sends a ${kind} in its turn`, async () => {
        const [, rows] = await inTransaction(async () => {
          const client = await connect();
          const results = await Promise.all([
            client.query('insert into items values (1)'),
            read(client, 'select n from items'),
          ]);
          await client.query('insert into items values (2)');
          return results;
        });
        expect([rows, await stored()]).to.eql([[{ n: 1 }], [1, 2]]);
      });

      it(`gives a late ${kind} an error, and keeps it out of the next transaction`, async () => {
        const kept = await inTransaction(connect);
        const error = await inTransaction(() =>
          rejection(read(kept, 'insert into items values (1) returning n')),
        );
        expect([error.code, await stored()]).to.eql(['ERR_TRANSACTION_ENDED', []]);
      });
    }

    it('tells the reader of a cursor that a savepoint has cut off, instead of ending its rows', async () => {
      const codes = await inTransaction(async () => {
        const cursor = (await connect()).query(new Cursor('select generate_series(1, 9)'));
        await cursor.read(1);
        await block.database.savepoint(() => {});
        const errors = [rejection(cursor.read(1)), new Promise((done) => cursor.read(1, done))];
        return (await Promise.all(errors)).map(({ code }) => code);
      });
      expect(codes).to.eql(['ERR_TRANSACTION_ENDED', 'ERR_TRANSACTION_ENDED']);
    });

    it('refuses a statement while a cursor or a COPY waits for its user', async () => {
      await inTransaction(async () => {
        const client = await connect();
        const refusal = async () => (await rejection(client.query('select 1'))).code;
        const cursor = client.query(new Cursor('select generate_series(1, 9)'));
        const isInside = await new Promise((done) => {
          cursor.read(1, () => done(block.database.inTransaction));
        });
        expect([isInside, await refusal()]).to.eql([true, 'ERR_TRANSACTION_BUSY']);
        await cursor.close();
        const copy = client.query(requireDriver('pg-copy-streams').from('copy items from stdin'));
        expect(await refusal()).to.equal('ERR_TRANSACTION_BUSY');
        await pipeline(['1\n'], copy);
      });
      expect(await stored()).to.eql([1]);
    });

    it('gives a late COPY an error', async () => {
      const kept = await inTransaction(connect);
      const copy = kept.query(requireDriver('pg-copy-streams').from('copy items from stdin'));
      const error = await rejection(pipeline(['1\n'], copy));
      expect([error.code, await stored()]).to.eql(['ERR_TRANSACTION_ENDED', []]);
    });

    it('sends a COPY in its turn', async () => {
      await inTransaction(async () => {
        const client = await connect();
        const { from } = requireDriver('pg-copy-streams');
        await Promise.all([
          client.query('insert into items values (1)'),
          pipeline(['2\n'], client.query(from('copy items from stdin'))),
        ]);
        await client.query('update items set n = n + 10');
      });
      expect(await stored()).to.eql([11, 12]);
    });

    it('sends nothing that was still queued when the work asked for a rollback', async () => {
      let late;
      async function work() {
        const client = await connect();
        void client.query('select 1');
        late = rejection(client.query('insert into items values (1)'));
        await client.query('rollback');
      }
      await rejection(inTransaction(work));
      expect([(await late).code, await stored()]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', []]);
    });

    it('skips a stream that was destroyed while it was queued', async () => {
      await inTransaction(async () => {
        const client = await connect();
        void client.query('insert into items values (1)');
        client.query(new QueryStream('select n from items')).destroy();
        await client.query('insert into items values (2)');
      });
      expect(await stored()).to.eql([1, 2]);
    });

    it('sends the statements that a subscriber starts after the commit and does not await', async () => {
      const crashes = collectCrashes();
      function afterTransactionCommit({ manager }) {
        for (const n of range(3)) void manager.query('insert into items values ($1)', [n]);
      }
      replace(block.dataSource, 'subscribers', [{ afterTransactionCommit }]);
      await inTransaction(() => {});
      await inTransaction(() => replace(block.dataSource, 'subscribers', []));
      expect([await stored(), crashes]).to.eql([[0, 1, 2], []]);
    });
  });
});
