// The guards on a connection of the `mysql2` package.
import type { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { GuardedConnection, type Send } from './connection';
import type { NestingLevel } from './nesting-level';
import { override } from './override';
import { type Dialect, MYSQL, MYSQL_WITHOUT_ESCAPES } from './sql';

type Callback = (error: Error | null, ...results: unknown[]) => void;
type Statement = { sql: string };

export interface MysqlClient extends EventEmitter {
  constructor: { createQuery: (...args: unknown[]) => EventEmitter };
  query: (statement: Statement | EventEmitter, values?: unknown, callback?: Callback) => unknown;
  resume: () => void;
  destroy: () => void;
  stream: Duplex;
  config: object;
}

/** Two of the status flags that the server sends when a statement without rows has succeeded. */
const SERVER_STATUS_IN_TRANS = 1;
const SERVER_STATUS_NO_BACKSLASH_ESCAPES = 512;

/**
 * Unless the guard has refused them, these can end the transaction only by failing. A trigger or a
 * function is not allowed to commit.
 */
const PLAIN =
  /^[\s(]*(select|insert|update|delete|replace|with|show|explain|load|create|drop|savepoint|release|rollback|set(?!\s+statement))\b/i;

export class MysqlConnection extends GuardedConnection {
  protected readonly emptyResult = [{}];
  /** The last status flags that the server has sent. */
  private status = 0;
  /** It is `undefined` until a statement needs autocommit to be off. */
  private wasAutocommitOn: boolean | undefined;
  private isStreaming = false;
  /** mysql2 never answers the statement that is under way when its connection is destroyed. */
  private rejectStatement: ((error: Error) => void) | undefined;
  private readonly onError = this.destroy.bind(this, 'connection');

  constructor(private readonly client: MysqlClient) {
    super();
    client.on('error', this.onError);
  }

  protected get dialect(): Dialect {
    return this.status & SERVER_STATUS_NO_BACKSLASH_ESCAPES ? MYSQL_WITHOUT_ESCAPES : MYSQL;
  }

  /** The connection as Knex gets it. Knex passes no callback if it wants a stream. */
  clientFor(level: NestingLevel): MysqlClient {
    const query = (statement: Statement, values: unknown, callback?: Callback): unknown => {
      if (!callback) return this.stream(statement, values, level);
      this.execute(statement.sql, () => this.send(statement, values), level).then(
        (results) => callback(null, ...(results as unknown[])),
        callback,
      );
      return undefined;
    };
    return override(this.client, { query });
  }

  send(statement: string | Statement, values?: unknown): Promise<unknown[]> {
    return new Promise((resolve, reject) => {
      this.rejectStatement = reject;
      const options = typeof statement === 'string' ? { sql: statement } : statement;
      this.client.query(options, values, (error, ...results) => {
        if (error) return reject(error);
        this.status = (results[0] as { serverStatus?: number }).serverStatus ?? this.status;
        resolve(results);
      });
    });
  }

  /** Call this after `close`, because turning autocommit on would commit an open transaction. */
  override async restoreSession(): Promise<void> {
    if (this.wasAutocommitOn && !this.isDestroyed) {
      await this.send('set autocommit = 1').catch(this.onError);
    }
    // A destroyed connection may still emit an error, which would crash the process.
    if (!this.isDestroyed) this.client.off('error', this.onError);
  }

  /** The only other way to stop a stream is to read all of its rows, however many there are. */
  override finishPendingBeforeRollback(): Promise<unknown> | undefined {
    const pending = this.finishPending();
    if (this.isStreaming) this.destroy('stream');
    return pending;
  }

  /** After a deadlock or an implicit commit, the server would commit each later statement. */
  protected override supervise(statements: string[], send: Send): Promise<unknown> {
    if (this.phase === 'starting') return send();
    const isPlain = statements.every((statement) => PLAIN.test(statement));
    return isPlain ? this.sendPlain(send) : this.sendInMarker(send);
  }

  protected isServerError(error: unknown): boolean {
    const { sqlState, fatal } = error as { sqlState?: string; fatal?: boolean };
    return Boolean(sqlState) && !fatal;
  }

  protected disconnect(): void {
    this.client.destroy();
    this.client.stream.destroy();
    this.rejectStatement?.(this.createFailure!());
  }

  /**
   * It never returns `false`, because `supervise` reports an early end, together with its cause.
   */
  protected isInTransaction(): true | undefined {
    return this.status & SERVER_STATUS_IN_TRANS ? true : undefined;
  }

  /** An error has no flags, and its number does not tell how much the server has rolled back. */
  private sendPlain(send: Send): Promise<unknown> {
    return send().catch(async (error) => {
      this.noteError(error);
      if (!this.isDestroyed) await this.send('do 0').catch(this.onError);
      if (!this.isInTransaction()) await this.noteEarlyEnd(error);
      throw error;
    });
  }

  /**
   * Sets a savepoint, sends the statement, and checks that the savepoint still exists. If it does
   * not, the statement has ended the transaction. The flags cannot show that, because a procedure
   * may begin another one. It may also go on writing, so autocommit has to be off.
   */
  private async sendInMarker(send: Send): Promise<unknown> {
    if (this.wasAutocommitOn === undefined) {
      // Options such as `typeCast` change the rows, but not their number. Oracle's MySQL sends a
      // wrong status flag for autocommit if it is off by default.
      const [rows] = await this.send('select 1 from dual where @@autocommit limit 1');
      this.wasAutocommitOn = (rows as unknown[]).length > 0;
      if (this.wasAutocommitOn) await this.send('set autocommit = 0');
    }
    await this.send('savepoint koa_ambient_marker');
    let cause: unknown;
    try {
      return await send();
    } catch (error) {
      cause = error;
      this.noteError(error);
      throw error;
    } finally {
      await this.send('release savepoint koa_ambient_marker').catch(async (error) => {
        const { code } = error as { code?: string };
        if (code === 'ER_SP_DOES_NOT_EXIST') await this.noteEarlyEnd(cause ?? error);
        else this.destroy('connection', error);
      });
    }
  }

  /** Knex sends no rollback after a commit that we refuse, and the connection would be lost. */
  private async noteEarlyEnd(cause: unknown): Promise<void> {
    this.createFailure ??= () =>
      new Error('A deadlock or an implicit commit ended the transaction early', { cause });
    await this.sendRollback();
  }

  private stream(statement: Statement, values: unknown, level: NestingLevel): EventEmitter {
    // mysql2's own pool also creates a query like this, to return it before it can be sent.
    const { constructor, config } = this.client;
    const query = constructor.createQuery(statement, values, undefined, config);
    query.on('error', () => {}); // it may have no reader
    const refuse = (error: Error): boolean => query.emit('error', error);
    this.executeStream(statement.sql, () => this.sendStream(query), refuse, level);
    return query;
  }

  private async sendStream(query: EventEmitter): Promise<void> {
    let closeError: Error | undefined;
    // mysql2 pauses the connection while the reader is behind, so the rows have to be thrown away.
    const close = (error: Error): void => {
      closeError = error;
      query.removeAllListeners('result');
      query.emit('error', error);
      this.client.resume();
    };
    const removeStream = this.addStream(close);
    this.isStreaming = true;
    try {
      await new Promise((resolve, reject) => {
        this.rejectStatement = reject;
        query.on('end', resolve).on('error', (error: Error) => {
          if (error !== closeError) reject(error);
        });
        this.client.query(query);
      });
    } catch (error) {
      if (!closeError) close(error as Error);
      throw error;
    } finally {
      this.isStreaming = false;
      removeStream();
    }
  }
}
