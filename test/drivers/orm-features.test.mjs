// Each PostgreSQL block through its ORM's own API. orms.test.mjs runs the contract and the faults.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { runInCtx, transactional, tryCurrentCtx } from 'koa-ambient';
import { drizzleDriver } from 'koa-ambient/drizzle';
import { knexDriver } from 'koa-ambient/knex';
import { kyselyDriver } from 'koa-ambient/kysely';
import { fail, job } from '../support/contract.mjs';
import {
  beforeAll,
  collectConsoleErrors,
  createApp,
  gate,
  rejection,
  replace,
  until,
} from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';
import { dropConnections, endAfterTest, useOwnPostgres } from '../support/postgres.mjs';
import { compileUse, KYSELY_CURSOR, loadBlock, requireDriver } from './orms/blocks.mjs';
import { itJoinsAsDocumented } from '../support/joining.mjs';

const DRIZZLE_SCHEMA = [
  [
    'const orm = drizzle({ client: pool });',
    `import { integer, pgTable } from 'drizzle-orm/pg-core';
    const orm = drizzle({ client: pool, schema: { items: pgTable('items', { n: integer() }) } });`,
  ],
];
const PRISMA_EXTENSION = [
  [
    '; // add your $extends calls here',
    `.$extends({
      result: { items: { double: { needs: { n: true }, compute: ({ n }) => n * 2 } } },
      query: { $allOperations: ({ args, query }) => query(args) },
    });`,
  ],
];

describe('on PostgreSQL,', () => {
  let admin, block, database, orm;

  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query('create table items (n int primary key)');
  });
  beforeEach(() => admin.query('truncate items'));
  afterEach('has no connection out', () => until(() => orm.countOut() === 0));

  const inTransaction = (work) => job(() => database.run(work));

  async function stored() {
    const { rows } = await admin.query('select n from items order by n');
    return rows.map(({ n }) => n);
  }

  /** Drops every pooled connection, and waits until the pool has noticed. */
  async function reconnect() {
    collectConsoleErrors();
    replace(console, 'log', () => {});
    await dropConnections(admin);
    await admin.query('select 1');
  }

  function useBlock(name, features, edits) {
    beforeAll(async () => {
      block = await loadBlock(name, edits);
      ({ database, orm } = block);
    });
    itJoinsAsDocumented(() => ({ database, orm, stored, reconnect }), features);
  }

  function itDetachesThePool() {
    it('runs no event of a connection under the user whose request opened it', async () => {
      await reconnect();
      const users = [];
      block.pool.once('connect', (client) => {
        client.on('notice', () => users.push(tryCurrentCtx()?.state.user));
      });
      const text = "do $$ begin raise notice 'hello'; end $$";
      await job(() => block.pool.query(text), { user: 'opener' });
      await job(() => database.run(() => orm.rows(database.get(), text)), { user: 'other' });
      expect(users).to.eql([undefined, undefined]);
    });
  }

  describe('the block for pg', () => {
    useBlock('pg', []);
    itDetachesThePool();

    for (const [name, create] of Object.entries({
      'pg-cursor': (Cursor) => new Cursor('select n from items'),
      'pg-query-stream': (QueryStream) => new QueryStream('select n from items'),
      'pg-copy-streams': (copy) => copy.from('copy items from stdin'),
    })) {
      it(`throws at once for ${name}, and rolls back`, async () => {
        const statement = create(requireDriver(name));
        const message = 'does not take a cursor or a stream';
        expect(() => database.get().query(statement)).to.throw(TypeError, message);
        expect(() => block.db.query(statement)).to.throw(TypeError, message);
        const work = async () => {
          await orm.insert(database.get(), 1);
          database.get().query(statement);
        };
        expect((await rejection(inTransaction(work))).message).to.include(message);
        expect(await stored()).to.eql([]);
      });
    }

    it('leaves cursors to a client from the pool', async () => {
      const Cursor = requireDriver('pg-cursor');
      const client = await block.pool.connect();
      const rows = await client.query(new Cursor('select 1 as n')).read(10);
      client.release();
      expect(rows).to.eql([{ n: 1 }]);
    });
  });

  describe('the block for Knex', () => {
    useBlock('Knex', ['nesting', 'iteration', 'data events']);

    it("has Objection's models inside, and its transactions as savepoints", async () => {
      const { Model } = await block.load('objection');
      class Item extends Model {
        static tableName = 'items';
        static idColumn = 'n';
      }
      Item.knex(block.db);
      const add = async (n, tx) => Item.query(tx).insert({ n });
      await add(1);
      await rejection(inTransaction(() => add(2).then(fail)));
      await inTransaction(async () => {
        await add(3);
        await rejection(
          Item.transaction((tx) =>
            add(4, tx)
              .then(() => add(5))
              .then(fail),
          ),
        );
        await Item.transaction((tx) => add(6, tx));
        expect(await Item.query().resultSize()).to.equal(3);
        expect(await Item.fetchTableMetadata()).to.eql({ columns: ['n'] });
      });
      await rejection(Item.transaction(() => add(7).then(fail)));
      const started = await Item.startTransaction();
      await started.transaction((tx) => add(8, tx));
      await started.commit();
      expect(await stored()).to.eql([1, 3, 6, 8]);
    });

    it('rejects the commit() of a nested transaction that has no callback and was rolled back', async () => {
      await inTransaction(async () => {
        const tx = await block.db.transaction();
        await orm.insert(tx, 1);
        await rejection(orm.insert(tx, 1));
        expect(await rejection(tx.commit())).to.include({ code: 'ERR_TRANSACTION_ROLLED_BACK' });
        await orm.insert(block.db, 2);
      });
      expect(await stored()).to.eql([2]);
    });

    it('lets commit() and rollback() end a nested transaction, with or without a callback', async () => {
      const { db } = block;
      await inTransaction(async () => {
        for (const [n, end] of [
          [1, 'commit'],
          [2, 'rollback'],
        ]) {
          const tx = await db.transaction();
          await orm.insert(tx, n);
          await Promise.all(
            [10, 20].map((more) => tx.transaction((inner) => orm.insert(inner, n + more))),
          );
          await tx[end]();
          await rejection(orm.insert(tx, 99));
          await db.transaction((inner) => {
            orm.insert(inner, n + 30).then(() => inner[end]());
          });
        }
        expect(await rejection(db.transaction((tx) => tx.rollback(boom)))).to.equal(boom);
        await rejection(db.transaction((tx) => tx.rollback(), { doNotRejectOnRollback: false }));
      });
      expect(await stored()).to.eql([1, 11, 21, 31]);
    });

    it('lets commit() and rollback() end db.transaction(work), and leaves the other form to Knex', async () => {
      const { db } = block;
      const endWith = (n, end, config) =>
        db.transaction((tx) => void orm.insert(db, n).then(() => end(tx)), config);
      expect(await endWith(1, (tx) => tx.commit('done'))).to.equal('done');
      expect(await endWith(2, (tx) => tx.rollback())).to.equal(undefined);
      expect(await rejection(endWith(3, (tx) => tx.rollback(boom)))).to.equal(boom);
      await rejection(endWith(4, (tx) => tx.rollback(), { doNotRejectOnRollback: false }));
      const own = await db.transaction();
      await orm.insert(own, 5);
      await orm.insert(db, 6);
      await own.rollback();
      expect(await stored()).to.eql([1, 6]);
    });

    it('lets Knex cancel a statement from inside the transaction', async () => {
      const slow = () => block.db.raw('select pg_sleep(30)').timeout(50, { cancel: true });
      await inTransaction(async () => {
        const error = await rejection(database.savepoint(slow));
        expect(error.message).to.include('Defined query timeout');
        await orm.insert(block.db, 1);
      });
      expect(await stored()).to.eql([1]);
    });

    it('refuses the pg pool that Knex was given', async () => {
      const pool = endAfterTest(new (requireDriver('pg').Pool)());
      const knex = requireDriver('knex')({ client: 'pg', connectionPool: pool });
      const { run } = transactional(knexDriver(knex));
      for (const bypass of [() => pool.query('select 1'), () => knex.raw('select 1')]) {
        expect((await rejection(run(bypass))).code).to.equal('ERR_TRANSACTION_BYPASS');
      }
    });

    it('keeps nothing if the work ends its own transaction or savepoint', async () => {
      for (const end of ['commit', 'rollback']) {
        const work = () =>
          orm
            .insert(block.db, 1)
            .then(() => block.db[end]())
            .then(() => sleep(20));
        await rejection(inTransaction(work));
        await rejection(inTransaction(() => rejection(database.savepoint(work))));
      }
      expect(await stored()).to.eql([]);
    });

    it("destroys the connection after Knex's timeout(), even if the work catches it", async () => {
      replace(console, 'log', () => {});
      const work = async () => {
        await orm.insert(block.db, 1);
        await rejection(block.db.raw('select pg_sleep(1)').timeout(10));
      };
      expect((await rejection(inTransaction(work))).cause.name).to.equal('KnexTimeoutError');
      await inTransaction(() => orm.insert(block.db, 2));
      expect(await stored()).to.eql([2]);
    });
  });

  describe('the block for Kysely, with a cursor,', () => {
    useBlock('Kysely', ['nesting', 'iteration'], KYSELY_CURSOR);
    itDetachesThePool();

    it('runs transaction() on each derived instance as a run or a savepoint', async () => {
      const addTwice = (tx) => orm.insert(tx, 1).then(() => orm.insert(block.db, 2));
      for (const name of ['$extendTables', '$pickTables', '$omitTables', 'withTables']) {
        const start = () =>
          block.db[name]()
            .withSchema('public')
            .transaction()
            .execute(async (tx) => {
              expect(tx.selectFrom('items').selectAll().compile().sql).to.include('"public".');
              await addTwice(tx).then(fail);
            });
        expect(await rejection(start())).to.equal(boom);
        expect(await inTransaction(() => rejection(start()))).to.equal(boom);
      }
      expect(await stored()).to.eql([]);
    });

    it('gives a Transaction that keeps its plugins in a savepoint and a nested transaction', async () => {
      const driver = kyselyDriver(block.kysely, block.pool);
      const { run, savepoint, handle } = transactional({
        ...driver,
        begin: (root, work) => driver.begin(root, (tx) => work(tx.withSchema('shop'))),
      });
      const work = async () => {
        expect(handle.isTransaction).to.equal(true);
        expect(handle.selectFrom('items').selectAll().compile().sql).to.include('"shop"."items"');
        const start = async () => handle.startTransaction().execute();
        expect((await rejection(start())).message).to.match(/savepoint|not supported/);
        const compile = async (tx) => tx.selectFrom('items').selectAll().compile().sql;
        expect(await handle.transaction().execute(compile)).to.include('"shop"."items"');
        expect(await handle.introspection.getSchemas()).to.deep.include({ name: 'public' });
      };
      await job(() => run(() => savepoint(work)));
    });
  });

  describe('the block for Drizzle, with a schema,', () => {
    useBlock('Drizzle', ['nesting'], DRIZZLE_SCHEMA);
    itDetachesThePool();

    it('has a relational query inside, and refuses a statement prepared at module level', async () => {
      const { items } = block.db.query;
      const prepared = database.get().insert(orm.drizzleItems).values({ n: 2 }).prepare('add_two');
      const work = async () => {
        await orm.insert(database.get(), 1);
        expect(await items.findMany()).to.eql([{ n: 1 }]);
        expect((await rejection(prepared.execute())).cause.code).to.equal('ERR_TRANSACTION_BYPASS');
        throw boom;
      };
      expect(await rejection(inTransaction(work))).to.equal(boom);
      expect(await stored()).to.eql([]);
    });

    it("passes Drizzle's is(), as its own database and transaction do", async () => {
      const { is } = await block.load('drizzle-orm');
      const { PgDatabase, PgTransaction } = await block.load('drizzle-orm/pg-core');
      const kindsOf = async (db) => [is(db, PgDatabase), is(db, PgTransaction)];
      const root = database.get();
      expect([await kindsOf(root), await root.transaction(kindsOf)]).to.eql([
        [true, false],
        [true, true],
      ]);
      const ours = [await kindsOf(block.db), await inTransaction(() => kindsOf(block.db))];
      expect(ours).to.eql([
        [true, false],
        [true, true],
      ]);
    });

    it('has the $primary of withReplicas inside', async () => {
      const { withReplicas } = await block.load('drizzle-orm/pg-core');
      const root = database.get();
      const { run, handle } = transactional(drizzleDriver(withReplicas(root, [root])));
      await rejection(run(() => orm.insert(handle.$primary, 1).then(fail)));
      await run(() => orm.insert(handle.$primary, 2));
      expect([await stored(), handle.$primary === root]).to.eql([[2], true]);
    });

    it('compiles with a typed relational query', () => {
      const typedUse = `const items: { n: number | null }[] = await db.query.items.findMany();`;
      expect(compileUse(block.folder, { typedUse })).to.equal('');
    }).timeout(300_000);
  });

  describe('the block for TypeORM', () => {
    useBlock('TypeORM', ['nesting', 'iteration', 'data events']);

    it('keeps nothing if a savepoint of the query runner is left open', async () => {
      const work = () =>
        orm.insert(block.db, 1).then(() => block.db.queryRunner.startTransaction());
      expect((await rejection(inTransaction(work))).code).to.equal('ERR_TRANSACTION_ROLLED_BACK');
      expect(await rejection(inTransaction(() => work().then(fail)))).to.equal(boom);
      await inTransaction(() => orm.insert(block.db, 2));
      expect(await stored()).to.eql([2]);
    });

    it('lets subscribers write around the commit, and resolves if one fails after it', async () => {
      replace(block.dataSource, 'subscribers', [
        {
          beforeTransactionCommit: ({ manager }) => orm.insert(manager, 2),
          afterTransactionCommit: ({ manager }) => orm.insert(manager, 3).then(fail),
        },
      ]);
      const app = createApp();
      await runInCtx({ app }, () => database.run(() => orm.insert(block.db, 1)));
      expect([await stored(), app.errors]).to.eql([[1, 2, 3], [boom]]);
    });

    it('keeps nothing that a subscriber wrote before it failed the commit', async () => {
      for (const [transact, handleOf] of [
        [(work) => block.dataSource.transaction(work), ({ manager }) => manager],
        [(work) => inTransaction(() => work(block.db)), () => block.db],
      ]) {
        replace(block.dataSource, 'subscribers', [
          {
            afterTransactionStart: (event) => orm.insert(handleOf(event), 1),
            beforeTransactionCommit: (event) => orm.insert(handleOf(event), 3).then(fail),
          },
        ]);
        expect(await rejection(transact((tx) => orm.insert(tx, 2)))).to.equal(boom);
        expect(await stored()).to.eql([]);
      }
    });

    it('keeps a statement that a subscriber does not await, as TypeORM does', async () => {
      let n = 0;
      function addUnawaited({ manager }) {
        n++;
        manager.query('insert into items values ($1)', [n]);
      }
      const subscriber = {
        afterTransactionStart: addUnawaited,
        beforeTransactionCommit: addUnawaited,
      };
      replace(block.dataSource, 'subscribers', [subscriber]);
      await block.dataSource.transaction(async () => {});
      await inTransaction(() => {});
      expect(await stored()).to.eql([1, 2, 3, 4]);
    });

    it('lets a subscriber use run, savepoint and afterCommit, and refuses its late code', async () => {
      const [mails, ended] = [[], gate()];
      let late;
      async function beforeTransactionCommit() {
        await database.run(() => orm.insert(block.db, 2));
        await rejection(database.savepoint(() => orm.insert(block.db, 3).then(fail)));
        database.afterCommit(async () => mails.push(await stored()));
        late = rejection(ended.then(() => orm.insert(block.db, 4)));
      }
      replace(block.dataSource, 'subscribers', [{ beforeTransactionCommit }]);
      await inTransaction(() => orm.insert(block.db, 1));
      ended.open();
      expect([(await late).code, mails]).to.eql(['ERR_TRANSACTION_ENDED', [[1, 2]]]);
    });

    it("fires the subscribers' events for a nested transaction as TypeORM does", async () => {
      const events = [];
      const subscriber = {};
      for (const step of ['Start', 'Commit', 'Rollback']) {
        for (const name of [`beforeTransaction${step}`, `afterTransaction${step}`]) {
          subscriber[name] = ({ queryRunner }) =>
            void events.push([name, queryRunner.transactionDepth]);
        }
      }
      replace(block.dataSource, 'subscribers', [subscriber]);
      async function work(tx) {
        await tx.transaction((inner) => inner.transaction(() => {}));
        await rejection(tx.transaction(fail));
      }
      await block.dataSource.transaction(work);
      const ownEvents = events.splice(0);
      await inTransaction(() => work(block.db).then(() => database.savepoint(() => {})));
      expect(events).to.have.length(16).and.eql(ownEvents);
    });

    it('keeps nothing if a subscriber makes TypeORM lose count of its nested transactions', async () => {
      for (const name of [
        'beforeTransactionStart',
        'beforeTransactionRollback',
        'afterTransactionCommit',
      ]) {
        async function work() {
          await orm.insert(block.db, 1);
          block.dataSource.subscribers.push({ [name]: fail });
          const finish = name.endsWith('Rollback') ? fail : () => {};
          await rejection(block.db.transaction((tx) => orm.insert(tx, 2).then(finish)));
          block.dataSource.subscribers.pop();
        }
        await rejection(inTransaction(work));
        expect(await stored()).to.eql([]);
      }
    });

    it('rolls back with a COPY that is not finished', async () => {
      const work = async () => {
        await orm.insert(block.db, 1);
        const client = await block.db.queryRunner.connect();
        const copy = client.query(requireDriver('pg-copy-streams').from('copy items from stdin'));
        await new Promise((resolve) => copy.write('2\n', resolve));
      };
      expect(await rejection(inTransaction(() => work().then(fail)))).to.equal(boom);
      expect((await rejection(inTransaction(work))).message).to.include('COPY');
      expect(await stored()).to.eql([]);
    });

    it('limits the wait for a connection', () => {
      expect(orm.pool.options.connectionTimeoutMillis).to.equal(10_000);
    });

    it('lets a stored repository join, also with methods of its own', async () => {
      const items = block.db.getRepository(orm.Item);
      const extended = items.extend({
        add(n) {
          return this.createQueryBuilder().insert().values({ n }).execute();
        },
      });
      const rebound = block.db.withRepository(extended);
      const write = (n) =>
        Promise.all([items.save({ n }), extended.add(n + 1), rebound.add(n + 2)]);
      await rejection(inTransaction(() => write(1).then(fail)));
      await inTransaction(() => write(4));
      await write(7);
      expect(await stored()).to.eql([4, 5, 6, 7, 8, 9]);
    });

    it('refuses an Active Record method', async () => {
      const { BaseEntity } = await block.load('typeorm');
      class Item extends BaseEntity {
        static getRepository = () => block.dataSource.getRepository(orm.Item);
      }
      const error = await inTransaction(() => rejection(Item.insert({ n: 1 })));
      expect([error.code, await stored()]).to.eql(['ERR_TRANSACTION_BYPASS', []]);
    });

    it("has the handle's repository inside", async () => {
      await admin.query('insert into items values (1)');
      const work = async () => {
        const items = database.get().getRepository(orm.Item);
        await items.remove(await items.find());
        await items.save({ n: 2 });
        expect(await items.find()).to.eql([{ n: 2 }]);
        throw boom;
      };
      expect(await rejection(inTransaction(work))).to.equal(boom);
      expect(await stored()).to.eql([1]);
    });
  });

  function itJoinsPrismaBatches() {
    const create = (n) => database.get().items.create({ data: { n } });
    const batch = (...queries) => database.get().$transaction(queries);

    it("shows a batch the transaction's rows, and gives its results in order", async () => {
      const count = () => database.get().items.count();
      const [before, item, after] = await inTransaction(async () => {
        await create(1);
        return batch(count(), create(2), count());
      });
      expect([before, item.n, after]).to.eql([1, 2, 2]);
    });

    it('keeps no half of a batch whose error is caught', async () => {
      // Prisma raises this error itself, so PostgreSQL does not abort the transaction.
      const deleteMissing = () => database.get().items.delete({ where: { n: 9 } });
      const error = await rejection(
        inTransaction(() => rejection(batch(create(1), deleteMissing()))),
      );
      expect([error.code, error.cause.code]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', 'P2025']);
      expect(await stored()).to.eql([]);
    });

    it("rolls back concurrent batches, and a batch in Prisma's own nested transaction", async () => {
      const work = async () => {
        await Promise.all([batch(create(1), create(2)), batch(create(3))]);
        await database.get().$transaction((nested) => orm.insertBatch(nested, [4, 5]));
        await fail();
      };
      expect(await rejection(inTransaction(work))).to.equal(boom);
      expect(await stored()).to.eql([]);
    });

    it('keeps no row of a batch that was built before run, as Prisma keeps none', async () => {
      for (const transact of [(work) => work(), inTransaction]) {
        const queries = [create(1), create(1)];
        expect((await rejection(transact(() => batch(...queries)))).code).to.equal('P2002');
        expect(await stored()).to.eql([]);
      }
    });

    it('sends such a batch again in a retry', async () => {
      const queries = [create(1), create(2)];
      const conflicts = ["do $$ begin raise sqlstate '40001'; end $$", 'select 1'];
      const work = () => batch(...queries).then(() => orm.rows(block.db, conflicts.shift()));
      await database.run(work, { retries: 1 });
      expect([await stored(), conflicts]).to.eql([[1, 2], []]);
    });

    it('leaves a batch outside a transaction atomic', async () => {
      await rejection(batch(create(1), create(1)));
      await batch(create(2), create(3));
      expect(await stored()).to.eql([2, 3]);
    });
  }

  describe('the block for Prisma', () => {
    useBlock('Prisma', ['nesting']);
    itDetachesThePool();
    itJoinsPrismaBatches();

    it("keeps nothing after Prisma's own timeout", async () => {
      const work = async () => {
        await orm.insert(block.db, 1);
        await until(() => orm.countOut() === 0);
        await rejection(orm.insert(block.db, 2));
      };
      const error = await rejection(job(() => database.run(work, { timeout: 500 })));
      expect([error.code, await stored()]).to.eql(['P2028', []]);
    });

    it('refuses a nested timeout that is longer than that of the run', async () => {
      const nested = () =>
        block.db.$transaction(async () => {}, { timeout: 9000, maxWait: 60_000 });
      expect(await rejection(database.run(nested))).to.be.instanceOf(TypeError);
      await database.run(nested, { timeout: 9000 });
    });

    it('refuses only the caller in a transaction, when Prisma would batch it with others', async () => {
      const find = (client) => orm.findOne(client).then((row) => row);
      const results = await inTransaction(() =>
        Promise.allSettled([
          find(block.db),
          find(block.prisma),
          database.outside(() => find(block.prisma)),
        ]),
      );
      const codes = results.map(({ reason }) => reason?.code);
      expect(codes).to.eql([undefined, 'ERR_TRANSACTION_BYPASS', undefined]);
    });

    it('judges no statement by the request in whose context Prisma sends it', async () => {
      const turn = gate();
      const find = () => turn.then(() => block.db.items.findUnique({ where: { n: 1 } }));
      let first;
      const endsAtOnce = async () => {
        first = Promise.allSettled([block.db.items.findUnique({ where: { n: 1 } })]);
        await null;
        turn.open();
        throw boom;
      };
      const ready = gate();
      const other = inTransaction(async () => {
        await orm.insert(block.db, 1);
        ready.open();
        return find();
      });
      await ready;
      await rejection(inTransaction(endsAtOnce));
      await first;
      expect(await other).to.include({ n: 1 });
    });
  });

  describe('the block for Prisma, with $extends,', () => {
    useBlock('Prisma', ['nesting'], PRISMA_EXTENSION);
    itJoinsPrismaBatches();

    it('has the extension on the handle, and in its type', async () => {
      const item = await inTransaction(() => orm.insert(database.get(), 2));
      expect(item.double).to.equal(4);
      const typedUse = `${orm.typedUse} const double: number = item.double;`;
      expect(compileUse(block.folder, { ...orm, typedUse })).to.equal('');
    }).timeout(300_000);
  });
});
