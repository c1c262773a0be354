// The guards on a connection of the `pg` package, which all six adapters use.
import type { EventEmitter } from 'node:events';
import type { Readable } from 'node:stream';
import { GuardedConnection } from './connection';
import { rollbackError } from './errors';
import type { NestingLevel } from './nesting-level';
import { override } from './override';

type Callback = (error: unknown, result?: unknown) => void;
type Statement = string | { text?: string } | Submittable;
export type Query = (statement: Statement, values?: unknown, callback?: unknown) => unknown;

export interface PgClient extends EventEmitter {
  query: Query;
  end: () => Promise<void>;
  release: (error?: unknown) => void;
  /** pg has this since version 8.21. */
  getTransactionStatus?: () => string | null;
  /** Emits the server's messages. pg's native client does not have it. */
  connection?: EventEmitter;
}

/** What pg accepts in place of SQL: a cursor, a query stream, a COPY or a custom query. */
interface Submittable extends Partial<Pick<Readable, 'on' | 'destroy'>> {
  submit: (...args: unknown[]) => unknown;
  handleError: (error: unknown, ...args: unknown[]) => void;
  handleReadyForQuery: (...args: unknown[]) => void;
  cursor?: Submittable;
  close?: (callback?: () => void) => unknown;
}

export class PgConnection extends GuardedConnection {
  protected readonly emptyResult = { command: 'ROLLBACK', rowCount: null, rows: [], fields: [] };
  private readonly rawQuery: Query;
  /** The error that aborted the transaction, until a rollback to a savepoint makes it usable. */
  private statementError: unknown;
  /** The transaction status in the server's last message, if pg does not keep it. */
  private status: string | undefined;
  private readonly onError = this.destroy.bind(this, 'connection');
  private readonly onReady = this.noteStatus.bind(this);

  constructor(readonly client: PgClient) {
    super();
    this.rawQuery = client.query.bind(client);
    client.on('error', this.onError);
    if (client.getTransactionStatus) return;
    // pg's own listener calls the statement's callback, which may already need the new status.
    client.connection?.prependListener('readyForQuery', this.onReady);
  }

  /** The client as an ORM gets it. Without a level, the adapter must call `checkCaller` itself. */
  clientFor(level?: NestingLevel): PgClient {
    return override(this.client, { query: this.queryFor(level) });
  }

  /** Takes the same arguments as pg's own `query`. */
  queryFor(level?: NestingLevel): Query {
    const execute = (statement: Statement, values: unknown): Promise<unknown> => {
      const text =
        typeof statement === 'string' ? statement : (statement as { text?: string }).text;
      return this.execute(text ?? '', () => this.send(statement, values), level);
    };

    return (statement, values, callback) => {
      if (isSubmittable(statement)) {
        level?.checkCaller();
        return this.submit(statement, values, callback);
      }
      const hasValues = typeof values !== 'function';
      const done = (hasValues ? callback : values) as Callback | undefined;
      const result = execute(statement, hasValues ? values : undefined);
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
    if (this.statementError) throw rollbackError('statement', this.statementError);
  }

  override close(): void {
    super.close();
    this.client.connection?.off('readyForQuery', this.onReady);
    // A destroyed connection may still emit an error, which would crash the process.
    if (!this.isDestroyed) this.client.off('error', this.onError);
  }

  /** After a failed statement, PostgreSQL answers `commit` with a rollback, and with no error. */
  protected override checkCommit(result: unknown): void {
    if ((result as { command: string }).command === 'COMMIT') return;
    this.forbidCommit('statement', this.statementError);
    throw rollbackError('statement', this.statementError);
  }

  protected override noteError(error: unknown): void {
    this.statementError ??= error;
    super.noteError(error);
  }

  protected isServerError(error: unknown): boolean {
    return typeof (error as { severity?: unknown } | undefined)?.severity === 'string';
  }

  /** This rejects the queued statements, and a pg pool discards a client that has ended. */
  protected disconnect(): void {
    void this.client.end();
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

  /** Sends a cursor or a stream. It occupies the connection until it is finished or closed. */
  private submit(query: Submittable, ...args: [unknown, unknown]): unknown {
    this.expectOpen();
    const cursor = query.cursor ?? query;
    const { submit, handleError, handleReadyForQuery } = query;
    let isSent = false;
    let isFinished = false;
    let closeError: Error | undefined;
    let resolve: (value?: unknown) => void;

    const removeStream = this.addStream((error) => {
      closeError = error;
      query.on?.('error', () => {}); // it may have no reader
      if (!isSent) return;
      // A COPY has no way to be stopped but to close the connection.
      if (!cursor.close) this.destroy('stream');
      else if (query.destroy) query.destroy(error);
      else cursor.close(() => {});
    });
    function finish(): void {
      isFinished = true;
      removeStream();
      resolve();
    }

    // If `submit` returns an error, pg passes it to `handleError` and sends the next statement.
    query.submit = (...rest) => {
      isSent = !closeError;
      return closeError ?? submit.apply(query, rest);
    };
    query.handleReadyForQuery = (...rest) => {
      finish();
      handleReadyForQuery.apply(query, rest);
    };
    query.handleError = (error, ...rest) => {
      if (isFinished) return;
      finish();
      // After an error, pg-cursor's `close` waits for a message that may never come.
      if (cursor.close) cursor.close = (callback) => Promise.resolve().then(callback);
      handleError.call(query, error, ...rest);
      if (error !== closeError) this.noteError(error);
    };

    this.track(
      new Promise((done) => {
        resolve = done;
      }),
    );
    return this.rawQuery(query, ...args);
  }
}

export function isSubmittable(statement: unknown): statement is Submittable {
  return typeof (statement as Submittable | undefined)?.submit === 'function';
}
