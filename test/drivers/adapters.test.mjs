// What users build on an adapter, and the faults of PostgreSQL.
import { expect } from 'chai';
import { currentCtx, detach, transactional, withState } from 'koa-ambient';
import { drizzleDriver } from 'koa-ambient/drizzle';
import { knexDriver } from 'koa-ambient/knex';
import { kyselyDriver } from 'koa-ambient/kysely';
import { pgDriver } from 'koa-ambient/pg';
import { prismaDriver } from 'koa-ambient/prisma';
import { typeormDriver } from 'koa-ambient/typeorm';
import { codeOf, fail, job } from '../support/contract.mjs';
import { DATABASES } from '../support/docs.mjs';
import { afterTest, beforeAll, gate, rejection } from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';
import { endAfterTest, useOwnPostgres } from '../support/postgres.mjs';
import { EXPORT_DRIVER, loadBlock, POSTGRES_BLOCKS, requireDriver } from './orms/blocks.mjs';
import { itTellsTheTruth } from './orms/faults.mjs';

const { Client, Pool } = requireDriver('pg');

const IN_OTHER_DATABASE = {
  Knex: ['connection: {}', "connection: { database: 'other' }"],
  TypeORM: ['connectTimeoutMS', "database: 'other', connectTimeoutMS"],
  other: ['connectionTimeoutMillis', "database: 'other', connectionTimeoutMillis"],
};

/** ORMs wrap the driver's error. */
const isSerializationFailure = (error) =>
  Boolean(error) &&
  (/40001|P2034|TransactionWriteConflict/.test(`${error.code} ${error.message}`) ||
    isSerializationFailure(error.cause));

describe('on PostgreSQL,', () => {
  let admin, otherAdmin;

  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query('create database other');
    otherAdmin = endAfterTest(new Pool({ database: 'other', application_name: 'admin' }));
    for (const each of [admin, otherAdmin]) {
      await each.query('create table items (n int primary key)');
    }
    await admin.query(`create role app;
      create table notes as select unnest(array['a', 'b', 'c']) as tenant;
      grant all on notes to app;
      alter table notes enable row level security;
      create policy own on notes using (tenant = current_setting('app.tenant', true))`);
  });

  async function stored(pool = admin) {
    const { rows } = await pool.query('select n from items order by n');
    return rows.map(({ n }) => n);
  }

  for (const name of POSTGRES_BLOCKS) {
    describe(`the adapter for ${name}, in a fault,`, () => {
      itTellsTheTruth(name, () => admin);
    });

    describe(`the adapter for ${name}`, () => {
      let driver, orm, other;

      beforeAll(async () => {
        ({ driver, orm } = await loadBlock(name, EXPORT_DRIVER));
        other = await loadBlock(name, [
          ...EXPORT_DRIVER,
          IN_OTHER_DATABASE[name] ?? IN_OTHER_DATABASE.other,
        ]);
      });
      beforeEach(() =>
        Promise.all([admin, otherAdmin].map((each) => each.query('truncate items'))),
      );

      it('can be wrapped for retries', async () => {
        const { run, afterCommit, handle } = transactional({
          ...driver,
          async begin(root, work, options) {
            try {
              return await driver.begin(root, work, options);
            } catch (error) {
              if (!isSerializationFailure(error)) throw error;
              await firstDone;
              return driver.begin(root, work, options);
            }
          },
        });
        const [bothRead, firstDone, mails] = [gate(), gate(), []];
        let attempts = 0;
        async function addNext(offset) {
          const { length } = await orm.rows(handle, 'select n from items');
          attempts++;
          if (attempts === 2) bothRead.open();
          await bothRead;
          await orm.insert(handle, offset + length);
          afterCommit(() => mails.push(length));
        }
        const start = (offset) =>
          job(() => run(() => addNext(offset), orm.serializable)).then(firstDone.open);
        await Promise.all([start(10), start(20)]);
        expect([attempts, mails, (await stored()).length]).to.eql([3, [0, 1], 2]);
      });

      it('can be wrapped for row-level security, with a key', async () => {
        const key = () => currentCtx().state.tenant;
        const { run, savepoint, handle } = transactional({
          ...driver,
          key,
          begin(root, work, options) {
            async function asTenant(tx) {
              await orm.rows(
                tx,
                `select set_config('role', 'app', true), set_config('app.tenant', '${key()}', true)`,
              );
              return work(new Proxy(tx, name === 'Kysely' ? { get: bindTo } : {}));
            }
            return driver.begin(root, asTenant, options);
          },
        });
        const read = () => orm.rows(handle, 'select tenant from notes');
        const tenants = [...'abc'.repeat(10)];
        const seen = await Promise.all(
          tenants.map((tenant) => job(() => run(() => savepoint(read)), { tenant })),
        );
        expect(seen).to.eql(tenants.map((tenant) => [{ tenant }]));
        const switchTenant = () =>
          job(() => run(() => withState({ tenant: 'b' }, read)), { tenant: 'a' });
        expect(await codeOf(switchTenant)).to.equal('ERR_TRANSACTION_KEY');
      });

      it('begins in the database that root() returns, and not in its own', async () => {
        const key = () => currentCtx().state.tenant;
        const { run, savepoint, handle } = transactional({
          ...driver,
          key,
          root: () => (key() === 'other' ? other.driver : driver).root(),
        });
        async function work(n) {
          await orm.insert(handle, n);
          await rejection(savepoint(async () => orm.insert(handle, n + 100).then(fail)));
          if (n > 4) throw boom;
        }
        const start = (n) => job(() => run(() => work(n)), { tenant: n % 2 ? 'other' : 'own' });
        await Promise.allSettled([1, 2, 3, 4, 5, 6].map(start));
        expect([await stored(), await stored(otherAdmin)]).to.eql([
          [2, 4],
          [1, 3],
        ]);
      });

      it('refuses no innocent caller, with many requests on a small pool', async () => {
        const { run, savepoint, outside, afterCommit, handle } = transactional(driver);
        const second = transactional(driver);
        const readRoot = async () => (orm.findOne ?? orm.rows)(driver.root(), 'select 1 as n');
        const read = async () => (orm.findOne ?? orm.rows)(handle, 'select 1 as n');
        async function work() {
          await savepoint(read);
          afterCommit(readRoot);
          await Promise.all([read(), outside(readRoot), detach(readRoot), job(readRoot)]);
          await outside(() => second.run(() => {}));
          await orm.rows(other.db, 'select 1 as n');
        }
        async function request() {
          for (let count = 0; count < 5; count++) await Promise.all([run(work), readRoot()]);
        }
        await Promise.all([job(request), job(request), job(request)]);
      });

      it('refuses a begin or a savepoint that transactional() did not call', async () => {
        expect(() => driver.begin(driver.root(), fail)).to.throw('transactional()');
        const { run, savepoint } = transactional({ ...driver, begin: (root, work) => work(root) });
        expect((await rejection(job(() => run(() => savepoint(fail))))).message).to.include(
          'begin option',
        );
      });
    });
  }

  it("kyselyDriver refuses a pool that is not its dialect's, and an instance that it has not seen", async () => {
    const { kysely, load } = await loadBlock('Kysely');
    const { Kysely, PostgresDialect } = await load('kysely');
    const pool = endAfterTest(new Pool());
    const driver = kyselyDriver(kysely, pool);
    const stranger = new Kysely({ dialect: new PostgresDialect({ pool }) });
    for (const options of [driver, { ...driver, root: () => stranger }]) {
      const error = await rejection(job(() => transactional(options).run(fail)));
      expect(error.message).to.include('kyselyDriver()');
    }
  });

  it('each adapter refuses another database or driver at start-up, and says what it supports', async () => {
    const { Kysely, MysqlDialect, SqliteDialect } = requireDriver('kysely');
    const { DataSource } = requireDriver('typeorm');
    const createKnex = requireDriver('knex');
    const { prisma, pool } = await loadBlock('Prisma');
    const sqlite = requireDriver('better-sqlite3')(':memory:');
    afterTest(() => sqlite.close());
    const onSqlite = new Kysely({ dialect: new SqliteDialect({ database: sqlite }) });
    const likeLibsql = Object.assign(Object.create(sqlite), { sync() {} });
    const olderKysely = { getExecutor: () => onSqlite.getExecutor() };
    const olderPrisma = Object.create(prisma, { _clientVersion: { value: '6.19.0' } });

    for (const [adapter, ...args] of [
      [pgDriver, new Client()],
      [knexDriver, createKnex({ client: 'better-sqlite3', useNullAsDefault: true })],
      [knexDriver, createKnex({ client: 'mysql' })],
      [knexDriver, createKnex({ client: 'cockroachdb' })],
      [knexDriver, createKnex({ client: 'redshift' })],
      [kyselyDriver, new Kysely({ dialect: new MysqlDialect({ pool }) }), pool],
      [kyselyDriver, onSqlite, pool],
      [kyselyDriver, onSqlite, likeLibsql],
      [kyselyDriver, olderKysely, sqlite],
      [drizzleDriver, requireDriver('drizzle-orm/better-sqlite3').drizzle(sqlite)],
      [drizzleDriver, requireDriver('drizzle-orm/node-postgres').drizzle(new Client())],
      [typeormDriver, new DataSource({ type: 'better-sqlite3', database: ':memory:' })],
      [prismaDriver, prisma, new Pool()],
      [prismaDriver, olderPrisma, pool],
      [prismaDriver, Object.create(prisma, { _clientVersion: { value: '8.0.0' } }), pool],
      ...[pgDriver, knexDriver, kyselyDriver, drizzleDriver, typeormDriver, prismaDriver].map(
        (it) => [it],
      ),
    ]) {
      expect(() => adapter(...args)).to.throw(TypeError, `${adapter.name}() supports only`);
    }
  });
});

describe('each set-up in the docs', () => {
  it('has at most 20 lines', () => {
    expect(DATABASES).to.have.length(8);
    for (const { code } of DATABASES) expect(code.trim().split('\n').length).to.be.at.most(20);
  });
});

/** Kysely's methods use private fields, so they do not work with a proxy as their `this`. */
function bindTo(target, name) {
  const value = target[name];
  return typeof value === 'function' ? value.bind(target) : value;
}
