// The parts of Kysely that the adapter uses, and the handle of a transaction.
import { endedError } from '../transaction/errors';
import { type Enter, enterSavepoint } from './guards/nested';
import type { NestingLevel, Work } from './guards/nesting-level';

type Provide = <T>(use: (connection: Connection) => T | Promise<T>) => Promise<T>;

export type Settings = { isolationLevel?: unknown; accessMode?: unknown };

/** The methods that return a new instance. Those with a `$` came with Kysely 0.29. */
const DERIVING_METHODS = [
  'withPlugin',
  'withoutPlugins',
  'withSchema',
  'withTables',
  '$extendTables',
  '$omitTables',
  '$pickTables',
] as const;

type DerivingMethod = (typeof DERIVING_METHODS)[number];
type Derive = (argument: unknown) => Kysely;

export interface Kysely extends Record<DerivingMethod, Derive | undefined> {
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

type PluginMethod = 'withPlugin' | 'withPlugins' | 'withPluginAtFront' | 'withoutPlugins';

export interface Executor extends Record<PluginMethod, (argument: unknown) => Executor> {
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
  // Kysely has no nested transactions, but code that calls `db.transaction()` may be inside `run`.
  return replaceTransaction(handle, (callback, settings) =>
    enterSavepoint(level)(() => callback(handle), settings),
  );
}

/**
 * Replaces a method of `db` that begins a transaction, or returns an instance that can begin one.
 */
export function replaceMember(db: Kysely, name: PropertyKey, enter: Enter<Kysely>): unknown {
  if (name === 'transaction') return () => createBuilder(enter);
  const method = DERIVING_METHODS.find((each) => each === name);
  return method && wrapDeriving(db, method, enter);
}

function replaceTransaction(db: Kysely, enter: Enter<Kysely>): Kysely {
  const transaction = (): TransactionBuilder => createBuilder(enter);
  db.transaction = transaction;
  for (const name of DERIVING_METHODS) db[name] = wrapDeriving(db, name, enter);
  return db;
}

function wrapDeriving(db: Kysely, name: DerivingMethod, enter: Enter<Kysely>): Derive | undefined {
  const derive = db[name];
  if (!derive) return undefined;
  return (argument) =>
    replaceTransaction(derive.call(db, argument), (callback, settings) =>
      enter((tx) => callback(tx[name]!(argument)), settings),
    );
}

/** A stand-in for the result of `transaction()`. */
function createBuilder(enter: Enter<Kysely>, settings: Settings = {}): TransactionBuilder {
  return {
    setIsolationLevel: (isolationLevel) => createBuilder(enter, { ...settings, isolationLevel }),
    setAccessMode: (accessMode) => createBuilder(enter, { ...settings, accessMode }),
    execute: (callback) => enter(callback, settings),
  };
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
    let isOpen = true;
    level.connection.isStreamOpen = () => isOpen;
    try {
      yield* results;
    } finally {
      isOpen = false;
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
