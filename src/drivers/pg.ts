import { shared } from '../shared';
import { type Adapter, createDriver, type Driver } from './adapter';
import type { Loan } from './guards/connection';
import { expectSupported } from './guards/errors';
import { runInSqlSavepoint } from './guards/nested';
import type { NestingLevel } from './guards/nesting-level';
import { isSubmittable, type PgConnection, type Query } from './guards/pg-connection';
import { borrowFrom, isPgPool, type PgPool, preparePool } from './guards/pg-pool';

type Handle = { query: Query };

const poolsByRoot = shared('poolsByRoot', () => new WeakMap<object, PgPool>());

/**
 * Returns the options for `transactional` on a pg pool. The handles have only the `query` method.
 *
 * @throws A `TypeError` if `pool` is not a pg pool.
 * @example
 * const pool = new pg.Pool({ connectionTimeoutMillis: 10_000 });
 * export const database = transactional(pgDriver(pool));
 * export const db = database.handle;
 */
export function pgDriver<Pool extends { query: unknown; idleCount: number }>(
  pool: Pool,
): Driver<Pick<Pool, 'query'>, { serializable?: boolean }> {
  const ownPool = poolOf(pool);
  const root = withoutCursors((...args) => ownPool.query(...args));
  poolsByRoot.set(root, ownPool);
  return createDriver(adapter, () => root);
}

const adapter: Adapter<Handle, Loan<PgConnection>> = {
  prepare: poolOf,
  connect: (root) => borrowFrom(poolOf(root)),
  async transact(_root, { level, work, options: { isolationLevel, accessMode } }) {
    const tx = handleFor(level);
    const isolation = isolationLevel && `isolation level ${isolationLevel}`;
    try {
      await tx.query(['begin', isolation, accessMode].filter(Boolean).join(' '));
      await level.run(work, tx);
      await tx.query('commit');
    } catch (error) {
      await level.connection.queryFor()('rollback');
      throw error;
    }
  },
  savepoint: (level, work) => runInSqlSavepoint(level, work, handleFor(level)),
};

function poolOf(root: object): PgPool {
  const pool = poolsByRoot.get(root) ?? root;
  expectSupported(isPgPool(pool), 'pgDriver', 'a Pool of pg 8.8 or later');
  preparePool(pool);
  return pool;
}

function handleFor(level: NestingLevel<PgConnection>): Handle {
  return withoutCursors(level.connection.queryFor(level));
}

function withoutCursors(query: Query): Handle {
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
