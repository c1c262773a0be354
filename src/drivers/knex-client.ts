// The parts of Knex that the adapter uses, and what it changes on Knex's clients.
import type { Readable, Transform } from 'node:stream';
import { detach } from '../context/current-ctx';
import { startUpContext } from '../context/other-libraries';
import { shared } from '../shared';
import { endedError } from '../transaction/errors';
import { findBypassError } from './guards/bypass';
import { expectSupported, hasMethods } from './guards/errors';
import type { MysqlClient } from './guards/mysql-connection';
import type { NestingLevel } from './guards/nesting-level';
import type { PgClient } from './guards/pg-connection';
import { isPgPool, preparePool } from './guards/pg-pool';
import { bindToCaller, isUnfinished } from './guards/streams';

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
  query: (connection: object, query: object) => Promise<unknown>;
  stream: (
    connection: object,
    query: object,
    stream: Transform,
    options: unknown,
  ) => Promise<unknown>;
}

const preparedClients = shared('preparedClients', () => new WeakSet<Client>());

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
    const bypassError = findBypassError(poolOf(this));
    return bypassError ? Promise.reject(bypassError) : detach(() => acquireConnection.call(this));
  };
  client.releaseConnection = function (connection) {
    return startUpContext.runInAsyncScope(releaseConnection, this, connection);
  };
  return client;
}

/** Knex may have been given a pg pool, which the app can also use directly. */
export function poolOf({ config, pool }: Client): object {
  return isPgPool(config.connectionPool) ? config.connectionPool : pool;
}

/**
 * Covers what Knex does with a statement before our guard sees it, and with a stream after that.
 */
export function guardClient(tx: Knex, level: NestingLevel): void {
  const { client } = tx;
  const { query, stream } = client;

  /**
   * Knex would refuse a late statement with an error that has no code, and leave its stream open.
   */
  // eslint-disable-next-line @typescript-eslint/require-await -- turns a throw into a rejection
  async function refuse(): Promise<never> {
    level.admitStatement();
    throw endedError();
  }

  const checkedQuery: Client['query'] = (...args) =>
    tx.isCompleted() ? refuse() : query.apply(client, args);

  const checkedStream: Client['stream'] = async (connection, statement, output, options) => {
    bindToCaller(output, ['emit']);
    // Knex only emits `error`, which crashes the process if the stream has no reader yet.
    output.on('error', (error) => output.destroy(error));
    // Knex 2 leaves the source open when the reader stops early, which blocks the connection.
    output.on('pipe', (source: Readable) => output.on('close', () => source.destroy()));
    try {
      if (tx.isCompleted()) await refuse();
      level.admitStatement();
      const streaming = stream.call(client, connection, statement, output, options);
      level.connection.isStreamOpen = () => isUnfinished(output);
      return await streaming;
    } catch (error) {
      output.destroy(error as Error);
      throw error;
    }
  };
  client.query = checkedQuery;
  client.stream = checkedStream;
}
