import { endedError } from '../transaction/errors';
import type { TransactionalOptions } from '../transaction/types';
import { warnIfBypassing } from './guards/bypass-warning';
import { expectSupported, hasMethods } from './guards/errors';
import { replaceMethod } from './guards/override';
import type { PgClient, PgConnection } from './guards/pg-connection';
import { isPgPool, type PgPool, preparePool, withClaimedConnection } from './guards/pg-pool';
import { isBetterSqlite3, SqliteConnection, type SqliteDatabase } from './guards/sqlite-connection';
import { type Level, runGuarded, savepoint, type Work } from './guards/transaction';

type Options = { isolationLevel?: string; accessMode?: string };
type Provide = <T>(use: (connection: Connection) => T | Promise<T>) => Promise<T>;

interface Kysely {
  constructor: new (parts: object) => Kysely;
  introspection: { constructor: new (db: Kysely) => unknown };
  getExecutor: () => Executor;
  connection: () => { execute: (callback: Work<Kysely>) => Promise<unknown> };
  transaction: () => TransactionBuilder;
}

interface TransactionBuilder {
  setIsolationLevel: (level: string) => TransactionBuilder;
  setAccessMode: (mode: string) => TransactionBuilder;
  execute: (callback: Work<Kysely>) => Promise<unknown>;
}

interface Executor {
  /** An instance shares this object with those that are derived from it, and with no other. */
  adapter: { supportsReturning: boolean; supportsTransactionalDdl: boolean };
  provideConnection: Provide;
  withConnectionProvider: (provider: { provideConnection: Provide }) => Executor;
}

interface Connection {
  executeQuery: (query: { sql: string }, ...rest: unknown[]) => Promise<unknown>;
  streamQuery: (...args: unknown[]) => AsyncGenerator<unknown>;
  cancelQuery?: () => unknown;
  killSession?: () => unknown;
  collectSessionInfo?: () => unknown;
}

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

  if (adapter.supportsTransactionalDdl) {
    expectKysely(isPgPool(source));
    preparePool(source);
  } else {
    expectKysely(isBetterSqlite3(source));
    // On SQLite, such a statement waits for the transaction forever.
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
        await level.run(work, createHandle(root, tx, guardConnection(connection, level)));
      });
    }
    if (!isPgPool(source)) {
      return root.connection().execute((db) => onSqlite(db, source, level, transact));
    }
    return withClaimedConnection(source, level as Level<PgConnection>, guardInPlace, () =>
      transact(root),
    );
  });
}

/** Kysely calls `onCreateConnection` for each client that it has not seen, so a proxy will not do. */
function guardInPlace(connection: PgConnection): PgClient {
  const { client } = connection;
  const restore = replaceMethod(client, 'query', connection.queryFor());
  const { release } = client;
  client.release = (error) => {
    restore();
    release(error);
  };
  return client;
}

/** `db` holds the only connection. Kysely makes every other query wait until it is returned. */
async function onSqlite(db: Kysely, sqlite: SqliteDatabase, level: Level, transact: Work<Kysely>) {
  const connection = await connectionOf(db);
  // An open transaction is someone else's, or means that this is not the dialect's database.
  expectKysely(!sqlite.inTransaction);
  level.connection = new SqliteConnection(sqlite);
  const send = connection.executeQuery.bind(connection);
  const restore = replaceMethod(connection, 'executeQuery', async (query, ...rest) => {
    return (await level.connection.execute(query.sql, () => send(query, ...rest))) ?? { rows: [] };
  });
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

/**
 * A `Transaction` like `tx`, but on `connection`. In Kysely's own, the commit and the rollback wait
 * for every stream, even for one that nobody reads any more.
 */
function createHandle(root: Kysely, tx: Kysely, connection: Connection): Kysely {
  const provideConnection: Provide = async (use) => use(connection);
  return new tx.constructor({
    config: {},
    executor: root.getExecutor().withConnectionProvider({ provideConnection }),
    dialect: { createIntrospector: (db: Kysely) => new root.introspection.constructor(db) },
    driver: {
      beginTransaction() {
        throw new TypeError('Kysely has no nested transactions. Use database.savepoint().');
      },
    },
  });
}

function guardConnection(connection: Connection, level: Level): Connection {
  function admit(): void {
    level.admit();
    level.connection.expectOpen();
  }

  function executeQuery(...args: Parameters<Connection['executeQuery']>): Promise<unknown> {
    admit();
    return connection.executeQuery(...args);
  }

  async function* streamQuery(...args: unknown[]): AsyncGenerator<unknown> {
    admit();
    const results = connection.streamQuery(...args);
    let isCutOff = false;
    const removeStream = level.connection.addStream(() => {
      isCutOff = true;
      level.connection.hold(results.return(undefined));
    });
    try {
      yield* results;
    } finally {
      removeStream();
    }
    // The reader must not take the rows that it got for all of them.
    if (isCutOff) throw endedError();
  }

  return {
    executeQuery,
    streamQuery,
    // Since Kysely 0.29, it calls these for a query that has an abort signal.
    cancelQuery: connection.cancelQuery?.bind(connection),
    killSession: connection.killSession?.bind(connection),
    collectSessionInfo: connection.collectSessionInfo?.bind(connection),
  };
}

function expectKysely(isSupported: unknown): asserts isSupported {
  expectSupported(
    isSupported,
    'kyselyDriver',
    'an instance of Kysely 0.28 or later, followed by the Pool of pg that its PostgresDialect uses, ' +
      'or by the Database of better-sqlite3 that its SqliteDialect uses',
  );
}
