import { type Adapter, createDriver, type Driver } from './adapter';
import type { Loan } from './guards/connection';
import { expectSupported, hasMethods } from './guards/errors';
import { enterRun, enterSavepoint } from './guards/nested';
import type { NestingLevel, Work } from './guards/nesting-level';
import type { PgClient, PgConnection } from './guards/pg-connection';
import { borrowFrom, isPgPool, type PgPool, preparePool } from './guards/pg-pool';

interface Drizzle {
  $client: unknown;
  /** The result of `withReplicas` has this. */
  $primary?: Drizzle;
  transaction: (callback: Work<Drizzle>, options?: unknown) => Promise<unknown>;
  session: Session;
}

/** Internal. It sends every statement through its `client`. */
interface Session extends Pick<Drizzle, 'transaction'> {
  client: unknown;
  prepareQuery: (...args: unknown[]) => { execute: (values: unknown) => Promise<unknown> };
}

/**
 * Returns the options for `transactional` on a Drizzle database that uses a pg pool.
 *
 * @throws A `TypeError` for any other driver, or for a version that is not supported.
 * @example
 * const pool = new pg.Pool({ connectionTimeoutMillis: 10_000 });
 * export const database = transactional(drizzleDriver(drizzle({ client: pool })));
 * export const db = database.handle;
 */
export function drizzleDriver<Db extends { transaction: unknown; execute: unknown }>(
  db: Db,
): Driver<Db, { accessMode?: 'read only' | 'read write'; deferrable?: boolean }> {
  prepare(db as unknown as Drizzle);
  return createDriver(adapter, () => db);
}

const adapter: Adapter<Drizzle, Loan<PgConnection>> = {
  ownOptions: () => ({ deferrable: false }),
  // Other libraries call Drizzle's `is(db, PgDatabase)`, which is false for any function.
  isObject: true,
  prepare,
  connect: (root) => borrowFrom(root.$client as PgPool),
  transact(root, { level, work, options: { isolationLevel, accessMode, own } }) {
    const client = level.connection.clientFor(level);
    const config = (isolationLevel ?? accessMode ?? own) && {
      isolationLevel,
      accessMode,
      ...own,
    };
    return guardSession(root.session, client, level).transaction((tx) => {
      tx.$client = { query: client.query };
      if (root.$primary) tx.$primary = tx;
      tx.transaction = enterSavepoint(level);
      return level.run(work, tx);
    }, config);
  },
  rootMember: (_root, name, database) => (name === 'transaction' ? enterRun(database) : undefined),
};

/** Drizzle lets a handle use its client after the transaction, so it gets a guarded one. */
function guardSession(original: Session, client: PgClient, level: NestingLevel): Session {
  // Drizzle would wrap the guard's error in one that has no code, or answer from its cache.
  const prepareQuery: Session['prepareQuery'] = (...args) => {
    const query = original.prepareQuery.apply(session, args);
    const { execute } = query;
    function checkAndExecute(values: unknown): Promise<unknown> {
      try {
        level.admitStatement();
      } catch (error) {
        return Promise.reject(error as Error);
      }
      return execute.call(query, values);
    }
    query.execute = checkAndExecute;
    return query;
  };
  const members = { client: { value: client }, prepareQuery: { value: prepareQuery } };
  const session = Object.create(original, members) as Session;
  return session;
}

function prepare(db: Drizzle | undefined): PgPool {
  const session = db?.session;
  const kind: unknown =
    session && Reflect.get(session.constructor, Symbol.for('drizzle:entityKind'));
  // `$client` came with Drizzle 0.34.
  const pool = db?.$client;
  expectSupported(
    kind === 'NodePgSession' &&
      hasMethods(session, 'transaction', 'prepareQuery') &&
      session?.client === pool &&
      isPgPool(pool),
    'drizzleDriver',
    'a database from drizzle-orm/node-postgres 0.34 or later, on a Pool of pg',
  );
  preparePool(pool);
  return pool;
}
