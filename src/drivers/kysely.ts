import { shared } from '../shared';
import { type Adapter, createDriver, type Driver } from './adapter';
import { findBypassError } from './guards/bypass';
import type { Loan } from './guards/connection';
import { expectSupported, hasMethods } from './guards/errors';
import { enterRun } from './guards/nested';
import type { Work } from './guards/nesting-level';
import { replaceMethod } from './guards/override';
import type { PgClient, PgConnection } from './guards/pg-connection';
import { interceptConnection, isPgPool, type PgPool, preparePool } from './guards/pg-pool';
import { isBetterSqlite3, SqliteConnection, type SqliteDatabase } from './guards/sqlite-connection';
import {
  type Connection,
  type Executor,
  guardTransaction,
  type Kysely,
  replaceMember,
  type Settings,
} from './kysely-handle';
import { isReadOnly } from './options';

/** `db` holds the only connection. Kysely makes every other query wait until it is returned. */
type SqliteLoan = Loan<SqliteConnection> & { db: Kysely };

/** Kysely hides its pool or its SQLite database, so we remember them by its dialect's adapter. */
const sources = shared('sources', () => new WeakMap<object, PgPool | SqliteDatabase>());

/**
 * Returns the options for `transactional` on a Kysely instance. `source` is what you gave to its
 * dialect: a pg pool, or a `better-sqlite3` database.
 *
 * @throws A `TypeError` for any other dialect or driver, or for a version that is not supported.
 * @example
 * const pool = new pg.Pool({ connectionTimeoutMillis: 10_000 });
 * const kysely = new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });
 * export const database = transactional(kyselyDriver(kysely, pool));
 * export const db = database.handle;
 */
export function kyselyDriver<Db extends { selectFrom: unknown; transaction: unknown }>(
  kysely: Db,
  source: { query: unknown; idleCount: number } | { inTransaction: boolean },
): Driver<Db, { accessMode?: 'read only' | 'read write' }> {
  // `startTransaction` came with Kysely 0.28.
  expectKysely(hasMethods(kysely, 'getExecutor', 'startTransaction'));
  const executor = (kysely as unknown as Kysely).getExecutor();
  const dialect = executor.adapter;
  expectKysely(dialect.supportsReturning && hasMethods(executor, 'withConnectionProvider'));

  // A bundler may rename classes, so the dialects are told apart by what they support.
  if (dialect.supportsTransactionalDdl) {
    expectKysely(isPgPool(source));
    preparePool(source);
  } else {
    expectKysely(isBetterSqlite3(source));
    if (!sources.has(dialect)) refuseBypasses(executor, source);
  }
  sources.set(dialect, source);
  return createDriver(adapter, () => kysely);
}

const adapter: Adapter<Kysely, SqliteLoan> = {
  prepare: sourceOf,
  connect(root) {
    const source = sourceOf(root);
    return isPgPool(source) ? undefined : borrowSqlite(root, source);
  },
  transact(root, { level, work, options, loan }) {
    const source = sourceOf(root);

    async function run(tx: Kysely): Promise<void> {
      const connection = await connectionOf(tx);
      // These fail if the dialect has another pool or database than we were given.
      expectKysely(level.connection);
      expectKysely(isPgPool(source) || source.inTransaction);
      await level.run(work, guardTransaction(root, tx, connection, level));
    }
    if (isPgPool(source)) {
      return interceptConnection(level, source, guardInPlace, () => transact(root, options, run));
    }
    if (isReadOnly(options)) loan.connection.forbidWrites();
    return transact(loan.db, options, run);
  },
  defaultIsolation: (root) => (isPgPool(sourceOf(root)) ? undefined : 'serializable'),
  rootMember: (root, name, database) => replaceMember(root, name, enterRun(database)),
};

function transact(db: Kysely, settings: Settings, callback: Work<Kysely>): Promise<unknown> {
  let builder = db.transaction();
  if (settings.isolationLevel) builder = builder.setIsolationLevel(settings.isolationLevel);
  if (settings.accessMode) builder = builder.setAccessMode(settings.accessMode);
  return builder.execute(callback);
}

function sourceOf(root: Kysely): PgPool | SqliteDatabase {
  const source = sources.get(root.getExecutor().adapter);
  if (source) return source;
  throw new TypeError('Pass each Kysely instance that root() returns to kyselyDriver().');
}

/**
 * On SQLite, a statement that bypasses the transaction would wait for it forever. Kysely creates an
 * executor for each derived instance, so those have to be guarded too.
 */
function refuseBypasses(executor: Executor, sqlite: SqliteDatabase): Executor {
  const provideConnection = executor.provideConnection.bind(executor);
  executor.provideConnection = (...args) => {
    const bypassError = findBypassError(sqlite);
    return bypassError ? Promise.reject(bypassError) : provideConnection(...args);
  };
  for (const name of [
    'withPlugin',
    'withPlugins',
    'withPluginAtFront',
    'withoutPlugins',
  ] as const) {
    const derive = executor[name].bind(executor);
    executor[name] = (argument) => refuseBypasses(derive(argument), sqlite);
  }
  return executor;
}

/** A proxy will not do, because Kysely calls `onCreateConnection` for each new client object. */
function guardInPlace(connection: PgConnection): PgClient {
  const { client } = connection;
  const restore = replaceMethod(client, 'query', connection.queryFor());
  const { release } = client;
  function restoreAndRelease(error?: unknown): void {
    restore();
    release(error);
  }
  client.release = restoreAndRelease;
  return client;
}

/** Kysely lends its connection for the duration of a callback, which waits for the release. */
function borrowSqlite(root: Kysely, sqlite: SqliteDatabase): Promise<SqliteLoan> {
  return new Promise((lend, reject) => {
    async function holdConnection(db: Kysely): Promise<void> {
      const own = await connectionOf(db);
      // An open transaction is someone else's, or means that this is not the dialect's database.
      expectKysely(!sqlite.inTransaction);
      const connection = new SqliteConnection(sqlite);
      const send = own.executeQuery.bind(own);
      const restore = replaceMethod(own, 'executeQuery', (query, ...rest) =>
        connection.execute(query.sql, () => send(query, ...rest)),
      );
      await new Promise<void>((release) => lend({ connection, db, release }));
      restore();
    }
    root.connection().execute(holdConnection).catch(reject);
  });
}

function connectionOf(db: Kysely): Promise<Connection> {
  return db.getExecutor().provideConnection((connection) => connection);
}

function expectKysely(isSupported: unknown): asserts isSupported {
  expectSupported(
    isSupported,
    'kyselyDriver',
    'an instance of Kysely 0.28 or later, followed by the Pool of pg that its PostgresDialect uses, ' +
      'or by the Database of better-sqlite3 that its SqliteDialect uses',
  );
}
