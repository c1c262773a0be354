import { type Adapter, createDriver, type Driver } from './adapter';
import { expectSupported, hasMethods } from './guards/errors';
import type { Loan } from './guards/loan';
import { runNested } from './guards/nested';
import type { Work } from './guards/nesting-level';
import type { PgConnection } from './guards/pg-connection';
import { borrowFrom, isPgPool, type PgPool, preparePool } from './guards/pg-pool';

interface Drizzle {
  $client: unknown;
  /** The result of `withReplicas` has this. */
  $primary?: Drizzle;
  transaction: (callback: Work<Drizzle>, options?: unknown) => Promise<unknown>;
  /** Internal. It sends every statement through its `client`. */
  session: Pick<Drizzle, 'transaction'> & { client: unknown };
}

/**
 * Returns the options for `transactional` on a Drizzle database that uses a pg pool.
 *
 * @throws A `TypeError` for any other driver, or for a version that is not supported.
 * @example
 * const pool = new Pool({ connectionTimeoutMillis: 10_000 });
 * export const database = transactional(drizzleDriver(drizzle(pool, { schema })));
 * export const db = database.handle;
 */
export function drizzleDriver<Db extends { transaction: unknown; execute: unknown }>(
  db: Db,
): Driver<Db, { accessMode?: 'read only' | 'read write'; deferrable?: boolean }> {
  prepare(db as unknown as Drizzle);
  return createDriver(adapter, () => db);
}

const adapter: Adapter<Drizzle, Loan<PgConnection>> = {
  ownOptions: ['isolationLevel', 'accessMode', 'deferrable'],
  // Other libraries call Drizzle's `is(db, PgDatabase)`, which is false for any function.
  isObject: true,
  prepare,
  connect: (root) => borrowFrom(root.$client as PgPool),
  transact(root, { level, work, options: { isolationLevel, accessMode, others } }) {
    // Drizzle lets a handle use its client after the transaction, so it gets a guarded one.
    const client = level.connection.clientFor(level);
    const session = Object.create(root.session, { client: { value: client } }) as Drizzle;
    const config = (isolationLevel ?? accessMode ?? others) && {
      isolationLevel,
      accessMode,
      ...others,
    };
    return session.transaction((tx) => {
      tx.$client = { query: client.query };
      if (root.$primary) tx.$primary = tx;
      const transaction: Drizzle['transaction'] = (callback, options) =>
        runNested(level, callback, options);
      tx.transaction = transaction;
      return level.run(work, tx);
    }, config);
  },
};

function prepare(db: Drizzle | undefined): PgPool {
  const session = db?.session;
  const kind: unknown =
    session && Reflect.get(session.constructor, Symbol.for('drizzle:entityKind'));
  // `$client` came with Drizzle 0.34.
  const pool = db?.$client;
  expectSupported(
    kind === 'NodePgSession' &&
      hasMethods(session, 'transaction') &&
      session?.client === pool &&
      isPgPool(pool),
    'drizzleDriver',
    'a database from drizzle-orm/node-postgres 0.34 or later, on a Pool of pg',
  );
  preparePool(pool);
  return pool;
}
