import { endedError } from '../transaction/errors';
import { currentDriverCall, type RunSavepoint } from '../transaction/frames';
import { type Adapter, createDriver, type Driver } from './adapter';
import type { Loan } from './guards/connection';
import { expectSupported, hasMethods } from './guards/errors';
import { type Enter, enterRun, enterSavepoint, runHook } from './guards/nested';
import type { NestingLevel } from './guards/nesting-level';
import { override } from './guards/override';
import { type PgClient, PgConnection } from './guards/pg-connection';
import { isPgPool, type PgPool, preparePool } from './guards/pg-pool';

interface DataSource {
  options: { type: string; isolationLevel?: string };
  subscribers: unknown[];
  manager: Manager;
  driver: { master?: PgPool; slaves?: PgPool[] };
  createQueryRunner: () => QueryRunner;
}

const REPOSITORY_METHODS = ['getRepository', 'getTreeRepository', 'withRepository'] as const;

interface Manager extends Record<(typeof REPOSITORY_METHODS)[number], (target: unknown) => object> {
  connection: DataSource;
  /** The new name of `connection`, since version 1. */
  dataSource?: DataSource;
  transaction: (...args: unknown[]) => Promise<unknown>;
  query: () => Promise<unknown>;
}

interface QueryRunner {
  manager: Manager;
  connect: () => Promise<PgClient>;
  release: () => Promise<void>;
  query: () => Promise<unknown>;
  stream: () => Promise<unknown>;
  broadcaster: { broadcast: (event: string, ...args: unknown[]) => Promise<void> };
  /** Internal. It counts the open transaction and its nested transactions. */
  transactionDepth: number;
}

/**
 * Returns the options for `transactional` on a TypeORM data source for PostgreSQL. The
 * handles are entity managers.
 *
 * @throws A `TypeError` for any other database, or for a version that is not supported.
 * @example
 * const dataSource = new DataSource({ type: 'postgres', entities, connectTimeoutMS: 10_000 });
 * export const database = transactional(typeormDriver(dataSource));
 * export const db = database.handle;
 */
export function typeormDriver<Source extends { manager: object; createQueryRunner: unknown }>(
  dataSource: Source,
): Driver<
  Source['manager'],
  unknown,
  'READ UNCOMMITTED' | 'READ COMMITTED' | 'REPEATABLE READ' | 'SERIALIZABLE'
> {
  const source = dataSource as unknown as DataSource;
  prepare(source);

  function root(): Manager {
    // `initialize()` creates the pools, and a CommonJS module cannot await it before it gets here.
    preparePools(source);
    return source.manager;
  }
  return createDriver(adapter, root);
}

const adapter: Adapter<Manager, Loan<PgConnection> & { runner: QueryRunner }> = {
  prepare: (root) => prepare(dataSourceOf(root)),
  async connect(root) {
    const runner = dataSourceOf(root).createQueryRunner();
    const connection = new PgConnection(await runner.connect());
    return { connection, runner, release: () => release(runner) };
  },
  async transact(root, { level, work, options, loan: { runner } }) {
    // The runner calls `connect` for each statement. `save()` sends several, and without a guard,
    // it would send the rest after the rollback, where they would be committed.
    const client = Promise.resolve(level.connection.clientFor(level));
    const connect = (): typeof client => client;
    runner.connect = connect;

    if (dataSourceOf(root).subscribers.length > 0) joinSubscribers(runner, level);

    const { manager } = runner;
    const transaction = manager.transaction.bind(manager);
    manager.transaction = toMethod(enterSavepoint(level, savepointWithEvents(runner, transaction)));

    const { isolationLevel, accessMode } = options;
    const run = (): Promise<void> => level.run(work, manager);
    const setModeAndRun = () =>
      level.connection.sendChecked(`set transaction ${accessMode}`).then(run);
    try {
      await transaction(isolationLevel?.toUpperCase(), accessMode ? setModeAndRun : run);
    } finally {
      // A subscriber may have queued statements after the commit, without awaiting them.
      await level.connection.finishPending();
    }
  },
  defaultIsolation: (root) => dataSourceOf(root).options.isolationLevel,
  rootMember(root, name, database) {
    if (name === 'transaction') return toMethod(enterRun(database));
    const method = REPOSITORY_METHODS.find((each) => each === name);
    // A repository sends everything through its manager, so with `db` it joins any later `run`.
    return (
      method && ((target: unknown) => override(root[method](target), { manager: database.handle }))
    );
  },
};

/** TypeORM's `transaction` method takes the isolation level before the callback. */
function toMethod(enter: Enter<Manager>): Manager['transaction'] {
  return (...args) => {
    const callback = args.find((each) => typeof each === 'function') as (tx: Manager) => unknown;
    return enter(callback, args[0] === callback ? undefined : { isolationLevel: args[0] });
  };
}

/** TypeORM's own nested transaction is what fires the subscribers' transaction events. */
function savepointWithEvents(
  runner: QueryRunner,
  transaction: Manager['transaction'],
): RunSavepoint {
  return async (level, work) => {
    const depth = runner.transactionDepth;
    // If TypeORM cannot create the savepoint, it rolls the whole transaction back.
    level.connection.expectReleasable();
    try {
      await transaction(() => level.run(work, runner.manager));
    } finally {
      // After a subscriber's error, TypeORM may skip the rollback, or roll the wrong level back.
      if (runner.transactionDepth !== depth) level.connection.forbidCommit('savepoint');
    }
  };
}

/** Without this, `db` would be the pool in a subscriber that runs while the transaction is open. */
function joinSubscribers(runner: QueryRunner, { call }: NestingLevel): void {
  const broadcast = runner.broadcaster.broadcast.bind(runner.broadcaster);
  function broadcastInside(event: string, ...args: unknown[]): Promise<void> {
    const driverCall = currentDriverCall();
    const isInside = event.includes('Transaction') && runner.transactionDepth > 0;
    if (!isInside || driverCall?.settings !== call.settings) return broadcast(event, ...args);
    return runHook(driverCall.level!, runner.manager, () => broadcast(event, ...args));
  }
  runner.broadcaster.broadcast = broadcastInside;
}

/**
 * A released runner refuses a statement before our guard sees it, with an error that has no code.
 */
function release(runner: QueryRunner): Promise<void> {
  runner.query = refuse;
  runner.stream = refuse;
  runner.manager.query = refuse;
  return runner.release();
}

function refuse(): Promise<never> {
  return Promise.reject(endedError());
}

function dataSourceOf(manager: Manager): DataSource {
  return manager.dataSource ?? manager.connection;
}

function prepare(dataSource: DataSource | undefined): object {
  // `setOptions` came with `DataSource` itself, in TypeORM 0.3.
  expectSupported(
    hasMethods(dataSource, 'createQueryRunner', 'setOptions', 'initialize') &&
      dataSource?.options.type === 'postgres' &&
      hasMethods(dataSource.driver, 'obtainMasterConnection'),
    'typeormDriver',
    "a DataSource of TypeORM 0.3 or later, with type: 'postgres'",
  );
  preparePools(dataSource);
  return dataSource.driver.master ?? dataSource;
}

function preparePools({ driver }: DataSource): void {
  for (const pool of [driver.master, ...(driver.slaves ?? [])]) {
    if (isPgPool(pool)) preparePool(pool, driver.master);
  }
}
