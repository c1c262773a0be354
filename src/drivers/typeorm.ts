import { type Adapter, createDriver, type Driver } from './adapter';
import { expectSupported, hasMethods } from './guards/errors';
import type { Loan } from './guards/loan';
import { runNested } from './guards/nested';
import type { Work } from './guards/nesting-level';
import { type PgClient, PgConnection } from './guards/pg-connection';
import { isPgPool, type PgPool, preparePool } from './guards/pg-pool';

interface DataSource {
  options: { type: string };
  manager: Manager;
  driver: { master?: PgPool; slaves?: PgPool[] };
  createQueryRunner: () => QueryRunner;
}

interface Manager {
  connection: DataSource;
  /** The new name of `connection`, since version 1. */
  dataSource?: DataSource;
  transaction: (...args: unknown[]) => Promise<unknown>;
}

interface QueryRunner {
  manager: Manager;
  connect: () => Promise<PgClient>;
  release: () => Promise<void>;
}

/**
 * Returns the options for `transactional` on an initialized TypeORM data source for PostgreSQL. The
 * handles are entity managers.
 *
 * @throws A `TypeError` for any other database, or for a version that is not supported.
 * @example
 * const dataSource = new DataSource({ type: 'postgres', entities, connectTimeoutMS: 10_000 });
 * export const database = transactional(typeormDriver(await dataSource.initialize()));
 * export const db = database.handle;
 */
export function typeormDriver<Source extends { manager: object; createQueryRunner: unknown }>(
  dataSource: Source,
): Driver<
  Source['manager'],
  {
    isolationLevel?: 'READ UNCOMMITTED' | 'READ COMMITTED' | 'REPEATABLE READ' | 'SERIALIZABLE';
  }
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
    return { connection, runner, release: () => runner.release() };
  },
  async transact(_root, { level, work, options, loan: { runner } }) {
    // The runner calls `connect` for each statement. `save()` sends several, and without a guard,
    // it would send the rest after the rollback, where they would be committed.
    const client = Promise.resolve(level.connection.clientFor(level));
    const connect = (): typeof client => client;
    runner.connect = connect;

    const { manager } = runner;
    const transaction = manager.transaction.bind(manager);
    const nested = (...args: unknown[]) => runNested(level, args.at(-1) as Work<Manager>);
    manager.transaction = nested;
    try {
      await transaction(options?.isolationLevel, () => level.run(work, manager));
    } finally {
      // A subscriber may have queued statements after the commit, without awaiting them.
      await level.connection.finishPending();
    }
  },
};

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
    if (isPgPool(pool)) preparePool(pool);
  }
}
