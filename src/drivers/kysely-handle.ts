// The parts of Kysely that the adapter uses, and the handle of a transaction.
import { endedError } from '../transaction/errors';
import type { NestingLevel, Work } from './guards/nesting-level';

type Provide = <T>(use: (connection: Connection) => T | Promise<T>) => Promise<T>;

export interface Kysely {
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

function guardConnection(connection: Connection, level: NestingLevel): Connection {
  function checkStatement(): void {
    level.checkCaller();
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
