// The guards on a connection of the `mysql2` package.
import type { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { GuardedConnection } from './connection';
import type { NestingLevel } from './nesting-level';
import { override } from './override';

type Callback = (error: Error | null, ...results: unknown[]) => void;
type Statement = { sql: string };

export interface MysqlClient extends EventEmitter {
  query: (statement: Statement, values?: unknown, callback?: Callback) => EventEmitter;
  resume: () => void;
  destroy: () => void;
  stream: Duplex;
}

export class MysqlConnection extends GuardedConnection {
  protected readonly emptyResult = [{}];
  private openStreams = 0;
  private wasAutocommitOn = false;
  /** mysql2 never answers the statements that are under way when its connection is destroyed. */
  private readonly rejections = new Set<(error: Error) => void>();
  private readonly onError = this.destroy.bind(this, 'connection');

  constructor(private readonly client: MysqlClient) {
    super();
    client.on('error', this.onError);
  }

  /** The connection as Knex gets it. Knex passes no callback if it wants a stream. */
  clientFor(level: NestingLevel): MysqlClient {
    const query = (statement: Statement, values: unknown, callback?: Callback): unknown => {
      if (!callback) {
        level.checkCaller();
        return this.stream(statement, values);
      }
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
      this.rejections.add(reject);
      const options = typeof statement === 'string' ? { sql: statement } : statement;
      this.client.query(options, values, (error, ...results) => {
        this.rejections.delete(reject);
        if (error) reject(error);
        else resolve(results);
      });
    });
  }

  /**
   * A deadlock makes the server roll back the whole transaction. With autocommit on, it would then
   * commit each later statement by itself.
   */
  override async prepareSession(): Promise<void> {
    const [rows] = await this.send({ sql: 'select @@autocommit', rowsAsArray: true } as Statement);
    this.wasAutocommitOn = Number((rows as unknown[][])[0]![0]) === 1;
    if (this.wasAutocommitOn) await this.send('set autocommit = 0');
  }

  /** A deadlock and an implicit commit both remove every savepoint, which is how we notice them. */
  override async aroundWork(run: () => Promise<void>): Promise<void> {
    await this.sendChecked('savepoint koa_ambient');
    await run();
    try {
      await this.sendChecked('release savepoint koa_ambient');
    } catch (cause) {
      if ((cause as { code?: string }).code !== 'ER_SP_DOES_NOT_EXIST') throw cause;
      throw new Error('A deadlock or an implicit commit ended the transaction early', { cause });
    }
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
    const mustDisconnect = this.openStreams > 0;
    const pending = this.finishPending();
    if (mustDisconnect) this.destroy('stream');
    return pending;
  }

  protected isServerError(error: unknown): boolean {
    const { sqlState, fatal } = error as { sqlState?: string; fatal?: boolean };
    return Boolean(sqlState) && !fatal;
  }

  protected disconnect(): void {
    this.client.destroy();
    this.client.stream.destroy();
    for (const reject of this.rejections) reject(this.createFailure!());
  }

  protected isInTransaction(): undefined {
    return undefined;
  }

  private stream(statement: Statement, values: unknown): EventEmitter {
    this.expectOpen();
    const command = this.client.query(statement, values);
    let closeError: Error | undefined;

    // mysql2 pauses the connection while the reader is behind, so the rows have to be thrown away.
    const close = (error: Error): void => {
      closeError = error;
      command.removeAllListeners('result');
      command.emit('error', error);
      this.client.resume();
    };
    const removeStream = this.addStream(close);
    command.on('error', (error) => {
      if (error !== closeError) this.noteError(error);
    });

    this.openStreams++;
    const finished = new Promise<void>((resolve) => {
      const finish = (): void => {
        if (!this.rejections.has(abort)) return;
        this.rejections.delete(abort);
        this.openStreams--;
        removeStream();
        resolve();
      };
      function abort(error: Error): void {
        finish();
        if (!closeError) close(error);
      }
      this.rejections.add(abort);
      command.on('end', finish);
    });
    this.track(finished);
    return command;
  }
}
