// The parts of Knex that the adapter uses, and what it changes on Knex's clients.
import type { Transform } from 'node:stream';
import { detach } from '../context/current-ctx';
import { startUpContext } from '../context/start-up-context';
import { warnIfBypassing } from './guards/bypass-warning';
import { expectSupported, hasMethods } from './guards/errors';
import type { MysqlClient } from './guards/mysql-connection';
import type { PgClient } from './guards/pg-connection';
import { isPgPool, preparePool } from './guards/pg-pool';

/** Knex's name for the callback of a transaction. */
export type Container = (tx: Knex) => unknown;
export type Config = { connection?: object; doNotRejectOnRollback?: boolean };
export type Transact = (container?: Container | Config, config?: Config) => Promise<unknown>;
/** Knex's pool discards a connection that has this mark. Knex sets it after a `timeout()`. */
export type Connection = PgClient & MysqlClient & { __knex__disposed?: unknown };

export interface Knex {
  client: Client;
  transaction: Transact;
  isCompleted: () => boolean;
  commit: (value: unknown) => Promise<unknown>;
  executionPromise: Promise<unknown>;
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

/** Checks the instance and changes its client in place, once. It returns that client. */
export function prepareClient(knex: Knex | undefined): Client {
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
    return startUpContext.runInAsyncScope(releaseConnection, this, connection);
  };
  return client;
}

/**
 * If a stream's statement is refused, Knex leaves the stream open forever. If the statement fails,
 * Knex only emits `error`, which crashes the process if the stream has no reader yet.
 */
export function reportStreamErrors(client: Client): void {
  const startStream = client.stream.bind(client);
  const startReportingStream: Client['stream'] = (connection, query, stream, options) => {
    stream.on('error', () => {});
    return startStream(connection, query, stream, options).catch((error: Error) => {
      stream.destroy(error);
      throw error;
    });
  };
  client.stream = startReportingStream;
}
