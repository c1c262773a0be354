import type { TransactionalOptions } from '../transaction/types';
import { warnIfBypassing } from './guards/bypass-warning';
import { expectSupported, hasMethods } from './guards/errors';
import type { NestingLevel, Work } from './guards/nesting-level';
import { replaceMethod } from './guards/override';
import type { PgClient, PgConnection } from './guards/pg-connection';
import { isPgPool, type PgPool, preparePool, withInterceptedConnection } from './guards/pg-pool';
import { savepoint } from './guards/savepoint';
import { isBetterSqlite3, SqliteConnection, type SqliteDatabase } from './guards/sqlite-connection';
import { runGuarded } from './guards/transaction';
import { type Connection, createHandle, type Kysely } from './kysely-handle';

type Options = { isolationLevel?: string; accessMode?: string };

/** Kysely hides its pool or its SQLite database, so we remember them by its dialect's adapter. */
const sources = new WeakMap<object, PgPool | SqliteDatabase>();

/**
 * Returns the options for `transactional` on a Kysely instance. `source` is what you gave to its
 * dialect: a pg pool, or a `better-sqlite3` database.
 *
 * @throws A `TypeError` for any other dialect or driver, or for a version that is not supported.
 * @example
 * const pool = new Pool({ connectionTimeoutMillis: 10_000 });
 * const kysely = new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });
 * export const database = transactional(kyselyDriver(kysely, pool));
 * export const db = database.handle;
 */
export function kyselyDriver<Db extends { selectFrom: unknown; transaction: unknown }>(
  kysely: Db,
  source: { query: unknown; idleCount: number } | { inTransaction: boolean },
): TransactionalOptions<
  Db,
  Db,
  {
    isolationLevel?: 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';
    accessMode?: 'read only' | 'read write';
  }
> & { savepoint: object };
export function kyselyDriver(kysely: object, source: object): object {
  // `startTransaction` came with Kysely 0.28.
  expectKysely(hasMethods(kysely, 'getExecutor', 'startTransaction'));
  const executor = (kysely as Kysely).getExecutor();
  const { adapter } = executor;
  expectKysely(adapter.supportsReturning && hasMethods(executor, 'withConnectionProvider'));

  // A bundler may rename classes, so the dialects are told apart by what they support.
  if (adapter.supportsTransactionalDdl) {
    expectKysely(isPgPool(source));
    preparePool(source);
  } else {
    expectKysely(isBetterSqlite3(source));
    // On SQLite, a statement that bypasses the transaction waits for it forever, so warn about it.
    const provideConnection = executor.provideConnection.bind(executor);
    executor.provideConnection = (...args) => {
      warnIfBypassing(source);
      return provideConnection(...args);
    };
  }
  sources.set(adapter, source);
  return { root: () => kysely, begin, savepoint };
}

async function begin(root: Kysely, work: Work<Kysely>, options?: Options): Promise<void> {
  const source = sources.get(root.getExecutor().adapter);
  if (!source) {
    throw new TypeError('Pass each Kysely instance that root() returns to kyselyDriver().');
  }

  await runGuarded(source, (level) => {
    function transact(db: Kysely): Promise<unknown> {
      let builder = db.transaction();
      if (options?.isolationLevel) builder = builder.setIsolationLevel(options.isolationLevel);
      if (options?.accessMode) builder = builder.setAccessMode(options.accessMode);
      return builder.execute(async (tx) => {
        const connection = await connectionOf(tx);
        // These fail if the dialect has another pool or database than we were given.
        expectKysely(level.connection);
        expectKysely(isPgPool(source) || source!.inTransaction);
        await level.run(work, createHandle(root, tx, connection, level));
      });
    }
    if (!isPgPool(source)) {
      return root.connection().execute((db) => onSqlite(db, source, level, transact));
    }
    return withInterceptedConnection(
      source,
      level as NestingLevel<PgConnection>,
      guardInPlace,
      () => transact(root),
    );
  });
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

/** `db` holds the only connection. Kysely makes every other query wait until it is returned. */
async function onSqlite(
  db: Kysely,
  sqlite: SqliteDatabase,
  level: NestingLevel,
  transact: Work<Kysely>,
) {
  const connection = await connectionOf(db);
  // An open transaction is someone else's, or means that this is not the dialect's database.
  expectKysely(!sqlite.inTransaction);
  level.connection = new SqliteConnection(sqlite);
  const send = connection.executeQuery.bind(connection);
  const restore = replaceMethod(connection, 'executeQuery', (query, ...rest) =>
    level.connection.execute(query.sql, () => send(query, ...rest)),
  );
  try {
    await transact(db);
  } finally {
    restore();
    level.connection.close();
  }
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
