import type { TransactionalOptions } from '../transaction/types';
import { expectSupported } from './guards/errors';
import type { NestingLevel, Work } from './guards/nesting-level';
import { isSubmittable, type PgConnection, type Query } from './guards/pg-connection';
import { isPgPool, type PgPool, preparePool, withConnection } from './guards/pg-pool';
import { runInSqlSavepoint } from './guards/savepoint';
import { runGuarded } from './guards/transaction';

type Handle = { query: Query };

const poolsByRoot = new WeakMap<object, PgPool>();

/**
 * Returns the options for `transactional` on a pg pool. The handles have only the `query` method.
 *
 * @throws A `TypeError` if `pool` is not a pg pool.
 * @example
 * const pool = new Pool({ connectionTimeoutMillis: 10_000 });
 * export const database = transactional(pgDriver(pool));
 * export const db = database.handle;
 */
export function pgDriver<Pool extends { query: unknown; idleCount: number }>(
  pool: Pool,
): TransactionalOptions<Pick<Pool, 'query'>, Pick<Pool, 'query'>, { serializable?: boolean }> & {
  savepoint: object;
};
export function pgDriver(userPool: object): object {
  const pool = poolOf(userPool);
  preparePool(pool);
  const root = createHandle((...args) => pool.query(...args));
  poolsByRoot.set(root, pool);
  return { root: () => root, begin, savepoint };
}

async function begin(root: object, work: Work<Handle>, options?: { serializable?: boolean }) {
  const pool = poolOf(root);
  await runGuarded<PgConnection>(pool, (level) =>
    withConnection(pool, level, async () => {
      const tx = handleFor(level);
      try {
        await tx.query(options?.serializable ? 'begin isolation level serializable' : 'begin');
        await level.run(work, tx);
        await tx.query('commit');
      } catch (error) {
        await level.connection.queryFor()('rollback');
        throw error;
      }
    }),
  );
}

function savepoint(_tx: Handle, work: Work<Handle>): Promise<void> {
  return runInSqlSavepoint<PgConnection>((level) => level.run(work, handleFor(level)));
}

function poolOf(root: object): PgPool {
  const pool = poolsByRoot.get(root) ?? root;
  expectSupported(isPgPool(pool), 'pgDriver', 'a Pool of pg 8.8 or later');
  return pool;
}

function handleFor(level: NestingLevel<PgConnection>): Handle {
  return createHandle(level.connection.queryFor(level));
}

function createHandle(query: Query): Handle {
  return {
    query(statement, values, callback) {
      // Outside a transaction, `pool.query` would never get its connection back from a cursor.
      if (isSubmittable(statement)) {
        throw new TypeError(
          'query() does not take a cursor or a stream. Use DECLARE and FETCH in a transaction, ' +
            'or take a client of your own from pool.connect().',
        );
      }
      return query(statement, values, callback);
    },
  };
}
