// Each PostgreSQL block through its ORM's own API. orms.test.mjs runs the contract and the faults.
import { expect } from 'chai';
import { tryCurrentCtx } from 'koa-ambient';
import { fail, job } from '../support/contract.mjs';
import { beforeAll, collectConsoleErrors, rejection, replace, until } from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';
import { dropConnections, useOwnPostgres } from '../support/postgres.mjs';
import { compileUse, loadBlock, requireDriver } from './orms/blocks.mjs';
import { itJoinsAsDocumented } from '../support/joining.mjs';

const KYSELY_CURSOR = [
  ['type Tables', "import Cursor from 'pg-cursor';\ntype Tables"],
  ['PostgresDialect({ pool })', 'PostgresDialect({ pool, cursor: Cursor })'],
];
const DRIZZLE_SCHEMA = [
  [
    'const schema = {};',
    `import { integer, pgTable } from 'drizzle-orm/pg-core';
    const schema = { items: pgTable('items', { n: integer() }) };`,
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
    itJoinsAsDocumented(() => ({ database, orm, stored, reconnect }), ['pool', ...features]);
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
  });

  describe('the block for Kysely, with a cursor,', () => {
    useBlock('Kysely', ['iteration'], KYSELY_CURSOR);
    itDetachesThePool();
  });

  describe('the block for Drizzle, with a schema,', () => {
    useBlock('Drizzle', ['nesting'], DRIZZLE_SCHEMA);
    itDetachesThePool();

    it('has a relational query inside, and a statement prepared at module level outside', async () => {
      const prepared = database.get().insert(orm.drizzleItems).values({ n: 2 }).prepare('add_two');
      const work = async () => {
        await orm.insert(database.get(), 1);
        expect(await database.get().query.items.findMany()).to.eql([{ n: 1 }]);
        await prepared.execute();
        throw boom;
      };
      expect(await rejection(inTransaction(work))).to.equal(boom);
      expect(await stored()).to.eql([2]);
    });

    it('compiles with a typed relational query', () => {
      const typedUse = `const items: { n: number | null }[] = await db.query.items.findMany();`;
      expect(compileUse(block.folder, { typedUse })).to.equal('');
    }).timeout(300_000);
  });

  describe('the block for TypeORM', () => {
    useBlock('TypeORM', ['nesting', 'iteration', 'data events']);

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
