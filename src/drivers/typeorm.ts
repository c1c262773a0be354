import type { TransactionalOptions } from '../transaction/types';
import { expectSupported, hasMethods } from './guards/errors';
import { runNested } from './guards/nested';
import type { Work } from './guards/nesting-level';
import { type PgClient, PgConnection } from './guards/pg-connection';
import { isPgPool, type PgPool, preparePool } from './guards/pg-pool';
import { savepoint } from './guards/savepoint';
import { runGuarded } from './guards/transaction';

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
): TransactionalOptions<
  Source['manager'],
  Source['manager'],
  {
    isolationLevel?: 'READ UNCOMMITTED' | 'READ COMMITTED' | 'REPEATABLE READ' | 'SERIALIZABLE';
  }
> & { savepoint: object };
export function typeormDriver(userSource: object): object {
  const dataSource = userSource as DataSource;
  checkDataSource(dataSource);
  preparePools(dataSource);

  function root(): Manager {
    // `initialize()` creates the pools, and a CommonJS module cannot await it before it gets here.
    preparePools(dataSource);
    return dataSource.manager;
  }
  return { root, begin, savepoint };
}

async function begin(root: Manager, work: Work<Manager>, options?: { isolationLevel?: string }) {
  const dataSource = root.dataSource ?? root.connection;
  checkDataSource(dataSource);
  preparePools(dataSource);

  await runGuarded<PgConnection>(dataSource.driver.master ?? dataSource, async (level) => {
    const runner = dataSource.createQueryRunner();
    const { manager } = runner;
    level.connection = new PgConnection(await runner.connect());
    try {
      // The runner calls `connect` for each statement. `save()` sends several, and without a guard,
      // it would send the rest after the rollback, where they would be committed.
      const client = Promise.resolve(level.connection.clientFor(level));
      const connect = (): typeof client => client;
      runner.connect = connect;

      const transaction = manager.transaction.bind(manager);
      const nested = (...args: unknown[]) => runNested(level, args.at(-1) as Work<Manager>);
      manager.transaction = nested;
      await transaction(options?.isolationLevel, () => level.run(work, manager));
    } finally {
      // A subscriber may have queued statements after the commit, without awaiting them.
      await level.connection.finishPending();
      level.connection.close();
      await runner.release();
    }
  });
}

function checkDataSource(dataSource: DataSource | undefined): void {
  // `setOptions` came with `DataSource` itself, in TypeORM 0.3.
  expectSupported(
    hasMethods(dataSource, 'createQueryRunner', 'setOptions', 'initialize') &&
      dataSource?.options.type === 'postgres' &&
      hasMethods(dataSource.driver, 'obtainMasterConnection'),
    'typeormDriver',
    "a DataSource of TypeORM 0.3 or later, with type: 'postgres'",
  );
}

function preparePools({ driver }: DataSource): void {
  for (const pool of [driver.master, ...(driver.slaves ?? [])]) {
    if (isPgPool(pool)) preparePool(pool);
  }
}
