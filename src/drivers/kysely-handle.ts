// The parts of Kysely that the adapter uses, and the handle of a transaction.
import { endedError } from '../transaction/errors';
import { runNested } from './guards/nested';
import type { NestingLevel, Work } from './guards/nesting-level';

type Provide = <T>(use: (connection: Connection) => T | Promise<T>) => Promise<T>;

export type Settings = { isolationLevel?: unknown; accessMode?: unknown };

/** The methods that return a new `Transaction`. */
const DERIVING_METHODS = ['withPlugin', 'withoutPlugins', 'withSchema', 'withTables'] as const;

export interface Kysely extends Record<
  (typeof DERIVING_METHODS)[number],
  (argument: unknown) => Kysely
> {
  constructor: new (parts: object) => Kysely;
  introspection: { constructor: new (db: Kysely) => unknown };
  getExecutor: () => Executor;
  connection: () => { execute: (callback: Work<Kysely>) => Promise<unknown> };
  transaction: () => TransactionBuilder;
}

interface TransactionBuilder {
  setIsolationLevel: (level: unknown) => TransactionBuilder;
  setAccessMode: (mode: unknown) => TransactionBuilder;
  execute: (callback: Work<Kysely>) => Promise<unknown>;
}

interface Executor {
  /** An instance shares this object with those that are derived from it, and with no other. */
  adapter: { supportsReturning: boolean; supportsTransactionalDdl: boolean };
  provideConnection: Provide;
  withConnectionProvider: (provider: { provideConnection: Provide }) => Executor;
}

export interface Connection {
  executeQuery: (query: { sql: string }, ...rest: unknown[]) => Promise<unknown>;
  streamQuery: (...args: unknown[]) => AsyncGenerator<unknown>;
  cancelQuery?: () => unknown;
  killSession?: () => unknown;
  collectSessionInfo?: () => unknown;
}

/**
 * A `Transaction` like `tx`, but with our guards on `connection`. In Kysely's own, the commit and
 * the rollback wait for every stream, even for one that nobody reads any more.
 */
export function guardTransaction(
  root: Kysely,
  tx: Kysely,
  connection: Connection,
  level: NestingLevel,
): Kysely {
  const guarded = guardConnection(connection, level);
  const provideConnection: Provide = async (use) => use(guarded);
  const handle = new tx.constructor({
    config: {},
    executor: root.getExecutor().withConnectionProvider({ provideConnection }),
    dialect: { createIntrospector: (db: Kysely) => new root.introspection.constructor(db) },
    driver: {
      beginTransaction() {
        throw new TypeError('Inside run(), use db.transaction() or database.savepoint().');
      },
    },
  });
  return allowNesting(handle, level);
}

/** A stand-in for the result of `transaction()`. */
export function createBuilder(
  execute: (settings: Settings, callback: Work<Kysely>) => Promise<unknown>,
  settings: Settings = {},
): TransactionBuilder {
  return {
    setIsolationLevel: (isolationLevel) => createBuilder(execute, { ...settings, isolationLevel }),
    setAccessMode: (accessMode) => createBuilder(execute, { ...settings, accessMode }),
    execute: (callback) => execute(settings, callback),
  };
}

/** Kysely has no nested transactions, but code that calls `db.transaction()` may be inside `run`. */
function allowNesting(tx: Kysely, level: NestingLevel): Kysely {
  const transaction = (): TransactionBuilder =>
    createBuilder((settings, callback) => runNested(level, () => callback(tx), settings));
  tx.transaction = transaction;
  for (const name of DERIVING_METHODS) {
    const derive = tx[name];
    const deriveNesting = (argument: unknown) => allowNesting(derive.call(tx, argument), level);
    tx[name] = deriveNesting;
  }
  return tx;
}

function guardConnection(connection: Connection, level: NestingLevel): Connection {
  function checkStatement(): void {
    level.admitStatement();
    level.connection.expectOpen();
  }

  function executeQuery(...args: Parameters<Connection['executeQuery']>): Promise<unknown> {
    checkStatement();
    return connection.executeQuery(...args);
  }

  async function* streamQuery(...args: unknown[]): AsyncGenerator<unknown> {
    checkStatement();
    const results = connection.streamQuery(...args);
    let isCutOff = false;
    const removeStream = level.connection.addStream(() => {
      isCutOff = true;
      level.connection.track(results.return(undefined));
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
