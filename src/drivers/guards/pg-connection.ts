// The guards on a connection of the `pg` package, which all six adapters use.
import type { EventEmitter } from 'node:events';
import type { Readable } from 'node:stream';
import { rolledBackError } from '../../transaction/errors';
import { GuardedConnection } from './connection';
import type { NestingLevel } from './nesting-level';
import { override } from './override';
import { POSTGRES } from './sql';
import { bindToCaller, isUnfinished } from './streams';

/** The SQLSTATE of every statement after a failed one. */
const IN_FAILED_TRANSACTION = '25P02';

/** The methods from which a cursor, a stream or a custom query calls the user's code. */
const CALLING_METHODS = [
  'emit',
  'handleError',
  'handlePortalSuspended',
  'handleCommandComplete',
  'handleReadyForQuery',
];

type Callback = (error: unknown, result?: unknown) => void;
export type Config = { text?: string; name?: string; values?: unknown; callback?: Callback };
type Statement = string | Config | Submittable;
export type Query = (statement: Statement, values?: unknown, callback?: unknown) => unknown;

/** This is true on a client while a `PgConnection` checks its statements. */
export const IS_GUARDED = Symbol.for('koa-ambient:isGuarded');

export interface PgClient extends EventEmitter {
  [IS_GUARDED]?: boolean;
  query: Query;
  end: () => Promise<void>;
  release: (error?: unknown) => void;
  /** pg has this since version 8.21. */
  getTransactionStatus?: () => string | null;
  /** Emits the server's messages. pg's native client does not have it. */
  connection?: EventEmitter & { stream: Readable };
  pipeline?: boolean;
}

/** What pg accepts in place of SQL: a cursor, a query stream, a COPY or a custom query. */
interface Submittable extends Config, Partial<Pick<Readable, 'on' | 'destroy' | 'destroyed'>> {
  submit: (...args: unknown[]) => unknown;
  handleError: (error: Error, ...args: unknown[]) => void;
  handleReadyForQuery: (...args: unknown[]) => void;
  cursor?: Submittable;
  /** Only a cursor has this. */
  state?: string;
  close?: (callback?: () => void) => unknown;
  read?: (count: number, callback?: Callback) => unknown;
}

export class PgConnection extends GuardedConnection {
  protected readonly emptyResult = { command: 'ROLLBACK', rowCount: null, rows: [], fields: [] };
  protected readonly dialect = POSTGRES;
  private readonly rawQuery: Query;
  /** The error that aborted the transaction, until a rollback to a savepoint makes it usable. */
  private statementError: unknown;
  /** The transaction status in the server's last message, if pg does not keep it. */
  private status: string | undefined;
  private readonly onError = this.destroy.bind(this, 'connection');
  private readonly onReady = this.noteStatus.bind(this);

  constructor(readonly client: PgClient) {
    super();
    client[IS_GUARDED] = true;
    this.rawQuery = client.query.bind(client);
    client.on('error', this.onError);
    if (client.getTransactionStatus) return;
    // pg's own listener calls the statement's callback, which may already need the new status.
    client.connection?.prependListener('readyForQuery', this.onReady);
  }

  /**
   * The client as an ORM gets it. Without a level, the adapter must call `admitStatement` itself.
   */
  clientFor(level?: NestingLevel): PgClient {
    return override(this.client, { query: this.queryFor(level) });
  }

  /** Takes the same arguments as pg's own `query`. */
  queryFor(level?: NestingLevel): Query {
    return (statement, values, callback) => {
      if (typeof values === 'function') [values, callback] = [undefined, values];
      if (isSubmittable(statement)) return this.submit(statement, callback as Callback, level);

      const isText = typeof statement === 'string';
      const copy = isText ? statement : copyConfig(statement);
      const sql = isText ? statement : (statement.text ?? '');
      const result = this.execute(sql, () => this.send(copy, values), level);
      const done = (callback ?? (statement as Config).callback) as Callback | undefined;
      if (!done) return result;
      result.then((value) => done(null, value), done);
      return undefined;
    };
  }

  send(statement: Statement, values?: unknown): Promise<unknown> {
    const result = this.rawQuery(statement, values) as Promise<unknown>;
    // After a failure, only a rollback can succeed.
    if (this.statementError) void this.clearErrorAfter(result);
    return result;
  }

  override expectReleasable(): void {
    super.expectReleasable();
    if (this.statementError) throw rolledBackError('statement', this.statementError);
  }

  override close(): void {
    super.close();
    this.client[IS_GUARDED] = false;
    this.client.connection?.off('readyForQuery', this.onReady);
    // A destroyed connection may still emit an error, which would crash the process.
    if (!this.isDestroyed) this.client.off('error', this.onError);
  }

  /** After a failed statement, PostgreSQL answers `commit` with a rollback, and with no error. */
  protected override checkCommit(result: unknown): void {
    if ((result as { command: string }).command === 'COMMIT') return;
    this.forbidCommit('statement', this.statementError);
    throw rolledBackError('statement', this.statementError);
  }

  protected override noteError(error: unknown): void {
    if ((error as { code?: unknown } | undefined)?.code === IN_FAILED_TRANSACTION) {
      // The server's message does not say which statement has failed.
      (error as Error).cause ??= this.statementError;
    }
    this.statementError ??= error;
    super.noteError(error);
  }

  protected isServerError(error: unknown): boolean {
    return typeof (error as { severity?: unknown } | undefined)?.severity === 'string';
  }

  /** This rejects the running statement, and a pg pool discards a client that has ended. */
  protected disconnect(): void {
    void this.client.end();
    // In pipeline mode, `end` waits for the running statement.
    if (this.client.pipeline) this.client.connection?.stream.destroy();
  }

  protected isInTransaction(): boolean | undefined {
    const status = this.client.getTransactionStatus?.() ?? this.status;
    return status ? status !== 'I' : undefined;
  }

  private noteStatus(message: { status: string }): void {
    this.status = message.status;
  }

  private async clearErrorAfter(result: Promise<unknown>): Promise<void> {
    const { command } = (await result.catch(() => ({}))) as { command?: string };
    if (command === 'ROLLBACK' && this.phase !== 'ended') this.statementError = undefined;
  }

  private submit(query: Submittable, callback?: Callback, level?: NestingLevel): Submittable {
    if (callback) query.callback ??= callback;
    bindToCaller(query, CALLING_METHODS);
    const cursor = query.cursor ?? query;
    const refuse = (error: Error): void => {
      query.on?.('error', () => {}); // it may have no reader
      query.handleError(error, this.client.connection);
    };
    this.executeStream(cursor.text ?? '', () => this.sendStream(query), refuse, level);
    if (level && !this.isStreamOpen?.()) this.isStreamOpen = () => isWaitingForUser(query);
    return query;
  }

  /** A cursor or a stream occupies the connection until it is finished or closed. */
  private sendStream(query: Submittable): Promise<void> {
    // Its reader has left while it was queued, so nothing would ever finish it.
    if (query.destroyed) return Promise.resolve();
    const cursor = query.cursor ?? query;
    const { handleError, handleReadyForQuery } = query;
    let isFinished = false;

    const removeStream = this.addStream((error) => {
      query.on?.('error', () => {}); // it may have no reader
      // A COPY has no way to be stopped but to close the connection.
      if (!cursor.close) this.destroy('stream');
      else if (query.destroy) query.destroy(error);
      else cutOff(cursor, error);
    });

    return new Promise((resolve, reject) => {
      query.handleReadyForQuery = (...rest) => {
        removeStream();
        resolve();
        // This calls `handleError` if a row could not be parsed.
        handleReadyForQuery.apply(query, rest);
        isFinished = true;
      };
      query.handleError = (error, ...rest) => {
        if (isFinished) return;
        isFinished = true;
        removeStream();
        reject(error);
        // After an error, pg-cursor's `close` waits for a message that may never come.
        if (cursor.close) cursor.close = (callback) => Promise.resolve().then(callback);
        handleError.call(query, error, ...rest);
      };
      this.rawQuery(query);
    });
  }
}

/** A custom query ends by itself, but a cursor or a stream ends only if the user's code goes on. */
function isWaitingForUser(query: Submittable): boolean {
  const { state } = query.cursor ?? query;
  if (state === 'error') return false;
  return query.destroy ? isUnfinished(query) : Boolean(query.read) && state !== 'done';
}

/** A closed cursor gives no more rows, so its reader would think that it had read them all. */
function cutOff(cursor: Submittable, error: Error): void {
  cursor.close!(() => {});
  cursor.read = (_count, callback) =>
    callback ? process.nextTick(callback, error) : Promise.reject(error);
}

/** pg reads a config at once, so its caller may reuse it. SQL template tags define getters. */
function copyConfig(config: Config): Config {
  const { text, name, values } = config;
  // On Node 20, adding members after a spread is so slow that a transaction takes 10% longer.
  return Object.assign({ text, name, values }, config, { callback: undefined });
}

export function isSubmittable(statement: unknown): statement is Submittable {
  return typeof (statement as Submittable | undefined)?.submit === 'function';
}
