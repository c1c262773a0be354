import type { Transform } from 'node:stream';
import { detach } from '../context/current-ctx';
import { isThenable } from '../context/storage';
import type { TransactionalOptions } from '../transaction/types';
import { warnIfBypassing } from './guards/bypass-warning';
import { expectSupported, hasMethods } from './guards/errors';
import { type MysqlClient, MysqlConnection } from './guards/mysql-connection';
import { nest } from './guards/nested';
import { override } from './guards/override';
import { type PgClient, PgConnection } from './guards/pg-connection';
import { isPgPool, preparePool } from './guards/pg-pool';
import { innermostLevel, type Level, runGuarded, type Work } from './guards/transaction';

type KnexLevel = Level<PgConnection | MysqlConnection>;
type Container = (tx: Knex) => unknown;
type Config = { connection?: object; doNotRejectOnRollback?: boolean };
type Transact = (container?: Container | Config, config?: Config) => Promise<unknown>;
/** Knex's pool discards a connection that has this mark. Knex sets it after a `timeout()`. */
type Connection = PgClient & MysqlClient & { __knex__disposed?: unknown };

interface Knex {
  client: Client;
  transaction: Transact;
  isCompleted: () => boolean;
  /** Internal. `transaction`, `savepoint` and `batchInsert` all end up in this `transaction`. */
  context: { transaction: Transact };
}

interface Client {
  dialect: string;
  driverName: string;
  pool: object;
  config: { connectionPool?: unknown };
  queryBuilder: () => unknown;
  acquireConnection: (this: Client) => Promise<Connection>;
  releaseConnection: (this: Client, connection: Connection) => Promise<unknown>;
  stream: (
    connection: object,
    query: object,
    stream: Transform,
    options: unknown,
  ) => Promise<unknown>;
}

const preparedClients = new WeakSet<Client>();
/** For each level: Knex's own `transaction` method, and the connection without our guards. */
const originals = new WeakMap<Level, { transact: Transact; raw: Connection }>();

/**
 * Returns the options for `transactional` on a Knex instance whose client is `pg` or `mysql2`.
 *
 * @throws A `TypeError` for any other client, or for a version that is not supported.
 * @example
 * const knex = createKnex({ client: 'pg', connection: {} });
 * export const database = transactional(knexDriver(knex));
 * export const db = database.handle;
 */
export function knexDriver<Db extends { client: unknown; transaction: unknown }>(
  knex: Db,
): TransactionalOptions<
  Db,
  Db,
  {
    isolationLevel?: 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';
    readOnly?: boolean;
  }
> & { savepoint: object };
export function knexDriver(knex: object): object {
  prepare(knex as Knex);
  return { root: () => knex, begin, savepoint };
}

async function begin(root: Knex, work: Work<Knex>, options?: object): Promise<void> {
  const client = prepare(root);
  await runGuarded(client.pool, async (level: KnexLevel) => {
    const raw = await client.acquireConnection();
    const connection =
      client.driverName === 'pg' ? new PgConnection(raw) : new MysqlConnection(raw);
    level.connection = connection;
    try {
      if (connection instanceof MysqlConnection) await connection.disableAutocommit();
      await runLevel(level, raw, work, (run, config) =>
        root.transaction(run, { ...options, ...config }),
      );
    } finally {
      const isReusable =
        connection instanceof MysqlConnection
          ? await connection.restoreAndClose()
          : connection.close();
      if (!isReusable) raw.__knex__disposed ??= 'koa-ambient has closed the connection';
      await client.releaseConnection(raw);
    }
  });
}

function savepoint(_tx: Knex, work: Work<Knex>): Promise<void> {
  const parent = innermostLevel<KnexLevel['connection']>();
  const { transact, raw } = originals.get(parent)!;
  return parent.savepoint((level) => runLevel(level, raw, work, transact));
}

/** Runs a transaction or a savepoint of Knex's own, on a guarded connection. */
function runLevel(level: KnexLevel, raw: Connection, work: Work<Knex>, transact: Transact) {
  const { connection } = level;

  async function workAndCheck(tx: Knex): Promise<void> {
    try {
      await work(tx);
    } finally {
      // After Knex's `timeout()`, the statement is still running, and the server has said nothing.
      if (raw.__knex__disposed) connection.destroy('connection', raw.__knex__disposed);
    }
  }

  function start(tx: Knex): Promise<void> | undefined {
    // Knex calls back even if `begin` or `savepoint` has failed.
    if (tx.isCompleted()) return undefined;
    originals.set(level, { transact: tx.context.transaction.bind(tx.context), raw });
    tx.context.transaction = (container, config) => nestAsKnex(level, container, config);
    reportStreamErrors(tx.client);
    const run = (): Promise<void> => level.run(workAndCheck, tx);
    return connection instanceof MysqlConnection && !level.parent
      ? connection.runWithMarker(run)
      : run();
  }

  // Without `doNotRejectOnRollback: false`, Knex reports some rollbacks as a success.
  return transact(start, { connection: connection.clientFor(level), doNotRejectOnRollback: false });
}

/** `nest`, with Knex's other ways to end a nested transaction: `commit()` and `rollback()`. */
function nestAsKnex(
  level: Level,
  container?: Container | Config,
  config?: Config,
): Promise<unknown> {
  if (typeof container !== 'function') {
    return new Promise((resolve, reject) => {
      nestAsKnex(level, resolve, config ?? container).catch(reject);
    });
  }
  const plainRollback = new Error('The transaction was rolled back');

  function runContainer(tx: Knex): Promise<unknown> {
    return new Promise((resolve, reject) => {
      function commit(value: unknown): Promise<unknown> {
        resolve(value);
        return ended;
      }
      function rollback(error: Error = plainRollback): Promise<unknown> {
        reject(error);
        return ended;
      }
      const result = (container as Container)(override(tx, { commit, rollback, executionPromise }));
      if (isThenable(result)) result.then(resolve, reject);
    });
  }

  const executionPromise = nest(level, runContainer).catch((error) => {
    if (error !== plainRollback || config?.doNotRejectOnRollback === false) throw error;
  });
  const ended = executionPromise.catch(() => {});
  return executionPromise;
}

/**
 * If a stream's statement is refused, Knex leaves the stream open forever. If the statement fails,
 * Knex only emits `error`, which crashes the process if the stream has no reader yet.
 */
function reportStreamErrors(client: Client): void {
  const startStream = client.stream.bind(client);
  client.stream = (connection, query, stream, options) => {
    stream.on('error', () => {});
    return startStream(connection, query, stream, options).catch((error: Error) => {
      stream.destroy(error);
      throw error;
    });
  };
}

/** Checks the instance and changes its client in place, once. It returns that client. */
function prepare(knex: Knex | undefined): Client {
  const client = knex?.client;
  if (client && preparedClients.has(client)) return client;
  // The clients for CockroachDB and Redshift use pg too.
  const isPg = client?.driverName === 'pg' && client.dialect === 'postgresql';
  expectSupported(
    client &&
      (isPg || client.driverName === 'mysql2') &&
      hasMethods(client, 'acquireConnection', 'releaseConnection', 'stream') &&
      hasMethods(knex.context, 'transaction') &&
      hasMethods(client.queryBuilder(), 'comment'), // came with version 2.5
    'knexDriver',
    "an instance of Knex 2.5 or later with client: 'pg' or client: 'mysql2'",
  );
  preparedClients.add(client);
  if (isPgPool(client.config.connectionPool)) preparePool(client.config.connectionPool);

  // The pool opens connections in these two calls. A connection must not keep the context of the
  // request that happened to open it, or the callbacks of a query stream would run as that user.
  const { acquireConnection, releaseConnection } = client;
  client.acquireConnection = function () {
    warnIfBypassing(this.pool);
    return detach(() => acquireConnection.call(this));
  };
  client.releaseConnection = function (connection) {
    return detach(() => releaseConnection.call(this, connection));
  };
  return client;
}
