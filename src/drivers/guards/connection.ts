// Follows every statement of one transaction on its connection, so that we know how the transaction
// ended, whatever the ORM reports. A subclass for each database adds what only its driver can tell.
import { endedError, type RollbackReason, rolledBackError } from '../../transaction/errors';
import { currentDriverCall } from '../../transaction/frames';
import { endingError, lostCommitError } from './errors';
import type { NestingLevel } from './nesting-level';
import { COMMIT, type Dialect, ROLLBACK, splitStatements } from './sql';

/** A serialization failure or a deadlock, as PostgreSQL, MySQL, MariaDB and SQLite report it. */
const CONFLICTS = ['40001', '40P01', 'ER_LOCK_DEADLOCK', 'ER_CHECKREAD', 'SQLITE_BUSY_SNAPSHOT'];

export type Send = () => Promise<unknown>;
/** Stops a cursor or stream, and gives its reader this error. */
type CloseStream = (error: Error) => void;

export abstract class GuardedConnection {
  /**
   *     starting ──▶ working ──▶ finishing ──▶ ended ──▶ closed
   *
   * The user's callback runs while the phase is `working`. A rollback from anywhere but `finishing`
   * leads straight to `closed`.
   */
  phase: 'starting' | 'working' | 'finishing' | 'ended' | 'closed' = 'starting';
  hasCommitted = false;
  /** If this is set, the connection must not be used again. */
  isDestroyed = false;
  /** If this is set, no statement but a rollback is sent. It creates the error for the caller. */
  createFailure: (() => Error) | undefined;
  /** The first serialization failure or deadlock, whether or not the user's code has caught it. */
  conflict: unknown;
  /** Whether the latest stream is unfinished for its reader, who may be waiting for a statement. */
  isStreamOpen: (() => boolean) | undefined;
  /** Whether the handle has been looked up since a statement last succeeded. */
  mayGetStatement = false;
  /** Whether the server has answered a commit or a rollback, and has no transaction open. */
  private isKnownIdle = false;
  /** The end of the queue of statements. It is `undefined` while the connection is free. */
  private lastStatement: Promise<unknown> | undefined;
  private readonly pending = new Set<Promise<unknown>>();
  private readonly streams = new Set<CloseStream>();

  /** What the ORM gets in place of the result of a rollback that was not needed or has failed. */
  protected abstract readonly emptyResult: unknown;
  protected abstract readonly dialect: Dialect;

  /** Sends a statement without any check. */
  abstract send(sql: string): Promise<unknown>;
  /** Whether the server sent this error. After any other, the statement may still be running. */
  protected abstract isServerError(error: unknown): boolean;
  /** Closes the connection, which makes the server roll back, and keeps it out of the pool. */
  protected abstract disconnect(): void;
  /** `undefined` if the driver cannot tell. */
  protected abstract isInTransaction(): boolean | undefined;

  /** Undoes what the guard has changed in the session. Call this after `close`. */
  restoreSession?(): Promise<void>;

  /** Calls `send`, which sends `sql`, when the connection is free and if that is still safe. */
  execute(sql: string, send: Send, level?: NestingLevel): Promise<unknown> {
    try {
      level?.admitStatement();
      // TypeORM's subscribers may query after the commit, before the connection is released.
      if (this.phase === 'ended' && level?.isCalledByDriver() && !this.isDestroyed) {
        return this.enqueue(() => {
          if (this.phase === 'closed') throw endedError();
          return send();
        });
      }
      const { dialect } = this;
      const statements = splitStatements(sql, dialect);
      const ending = statements.find((statement) => dialect.ending.test(statement));
      if (ending && this.phase === 'working') this.refuseEnding(ending, statements);
      if (ending && ROLLBACK.test(ending)) return this.rollBack(send);
      this.expectOpen();
      if (ending && COMMIT.test(ending)) return this.commit(ending, send);
      return this.enqueue(() => {
        this.expectOpen();
        return this.supervise ? this.supervise(statements, send) : send();
      });
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** Sends a statement of the adapter's own, with the checks of `execute`. */
  sendChecked(sql: string): Promise<unknown> {
    return this.execute(sql, () => this.send(sql));
  }

  /** Throws unless a statement that is sent now would be part of the transaction. */
  expectOpen(): void {
    if (this.phase === 'ended' || this.phase === 'closed') throw endedError();
    if (this.phase !== 'starting' && this.isInTransaction() === false) this.forbidCommit('ended');
    if (this.createFailure) throw this.createFailure();
  }

  /** Throws if the statements of a savepoint cannot be kept. */
  expectReleasable(): void {
    this.expectOpen();
  }

  /** Keeps the first reason, because later failures are usually caused by the first one. */
  forbidCommit(reason: RollbackReason, cause?: unknown): void {
    this.createFailure ??= () => rolledBackError(reason, cause);
  }

  /** The statements before a late one are only a part of their unit of work. */
  noteLateStatement(): void {
    if (this.phase === 'working' || this.phase === 'finishing') this.forbidCommit('late');
  }

  /** A connection in an unknown state must not reach another request, which could commit it. */
  destroy(reason: RollbackReason, cause?: unknown): void {
    this.forbidCommit(reason, cause);
    if (this.isDestroyed) return;
    this.isDestroyed = true;
    this.disconnect();
  }

  /** Makes `finishPending` wait for `promise`. */
  track(promise: Promise<unknown>): void {
    const forget = (): void => {
      this.pending.delete(promise);
    };
    this.pending.add(promise);
    promise.then(forget, forget);
  }

  /** Makes `finishPending` call `close`, unless the function that this returns is called first. */
  addStream(close: CloseStream): () => void {
    this.streams.add(close);
    return () => this.streams.delete(close);
  }

  /**
   * Closes the unfinished cursors and streams, which would block the next statement forever, and
   * waits for the statements that nobody has awaited. It returns `undefined` if there are none.
   */
  finishPending(): Promise<unknown> | undefined {
    this.isStreamOpen = undefined;
    for (const close of this.streams) {
      this.streams.delete(close);
      close(endedError());
    }
    if (!this.lastStatement && this.pending.size === 0) return undefined;
    return Promise.allSettled([this.lastStatement, ...this.pending]);
  }

  /** Like `finishPending`, before the rollback of the whole transaction. */
  finishPendingBeforeRollback(): Promise<unknown> | undefined {
    return this.finishPending();
  }

  /** Call this before the connection goes back to its pool. Then check `isDestroyed`. */
  close(): void {
    if (this.phase !== 'closed' && this.isInTransaction()) this.isKnownIdle = false;
    this.phase = 'closed';
    // An ORM may have skipped the commit and the rollback, or left a savepoint open.
    if (!this.isKnownIdle) this.destroy('unawaited');
  }

  /** Throws if the server answered the commit with a rollback. */
  protected checkCommit?(result: unknown): void;

  /** Calls `send` for a statement inside the transaction. The queue waits for the result. */
  protected supervise?(statements: string[], send: Send): Promise<unknown>;

  protected noteError(error: unknown): void {
    if (CONFLICTS.includes((error as { code: string } | undefined)?.code ?? '')) {
      this.conflict ??= error;
    }
    if (!this.isServerError(error)) this.destroy('connection', error);
  }

  /**
   * Like `execute`, for a cursor or a stream. The result of `send` has to settle when the
   * connection is free again. If the stream is never sent, `refuse` gets the error for its reader.
   */
  protected executeStream(
    sql: string,
    send: Send,
    refuse: CloseStream,
    level?: NestingLevel,
  ): void {
    let isClosed = false;
    let isSent = false;
    const removeStream = this.addStream(() => {
      isClosed = true;
    });
    function sendUnlessClosed(): Promise<unknown> {
      removeStream();
      isSent = !isClosed;
      return isSent ? send() : Promise.resolve();
    }
    function finish(error?: Error): void {
      removeStream();
      if (!isSent) refuse(error ?? endedError());
    }
    this.execute(sql, sendUnlessClosed, level).then(() => finish(), finish);
  }

  /**
   * Calls `send` when every earlier statement has settled. `send` may throw to refuse its
   * statement. A driver's own queue would start a statement's timeout early, and send it even after
   * a failure.
   */
  protected enqueue(send: Send): Promise<unknown> {
    let isSent = false;
    function start(): Promise<unknown> {
      const result = send();
      isSent = true;
      return result;
    }
    const statement = this.lastStatement?.then(start, start) ?? start();
    this.lastStatement = statement;
    // These callbacks run before the next statement starts. If the caller ignores a rejection of
    // the result, it stays an unhandled one.
    return statement.then(
      (result) => {
        this.mayGetStatement = false;
        if (this.lastStatement === statement) this.lastStatement = undefined;
        return result;
      },
      (error) => {
        if (this.lastStatement === statement) this.lastStatement = undefined;
        if (isSent) this.noteError(error);
        throw error;
      },
    );
  }

  protected async sendRollback(send: Send = () => this.send('rollback')): Promise<unknown> {
    try {
      const result = await send();
      // `rollback and chain` begins another transaction.
      this.isKnownIdle = !this.isInTransaction();
      return result;
    } catch (error) {
      this.destroy('connection', error);
      return this.emptyResult;
    }
  }

  /** Only the ORM may end the transaction while the callback runs, as Prisma's timeout does. */
  private refuseEnding(ending: string, statements: string[]): void {
    if (ROLLBACK.test(ending) && currentDriverCall()) return;
    const error = endingError(ending);
    // Code that asks for a rollback does not want its writes, even if it catches this error.
    if (statements.some((statement) => ROLLBACK.test(statement))) this.forbidCommit('ended', error);
    throw error;
  }

  private async commit(statement: string, send: Send): Promise<unknown> {
    if (this.phase !== 'finishing') throw endingError(statement);
    // A statement that is still running may fail, or time out, and forbid the commit.
    while (this.lastStatement || this.pending.size > 0) await this.finishPending();
    this.expectOpen();
    this.phase = 'ended';

    let result;
    try {
      result = await this.enqueue(send);
    } catch (error) {
      // A server that is shutting down sends an error too, perhaps after it has committed.
      if (!this.isDestroyed) await this.sendRollback();
      if (!this.isDestroyed) throw error;
      this.createFailure = () => lostCommitError(error);
      throw this.createFailure();
    }
    this.isKnownIdle = true;
    this.checkCommit?.(result);
    this.hasCommitted = true;
    return result;
  }

  /** It never rejects, because an ORM would report that error in place of the first one. */
  private async rollBack(send: Send): Promise<unknown> {
    if (this.phase === 'ended' || this.phase === 'closed') return this.emptyResult;
    this.phase = this.phase === 'finishing' ? 'ended' : 'closed';
    // Do not wait here. This rollback may itself be part of an operation that `track` was given.
    void this.finishPendingBeforeRollback();
    if (this.isDestroyed) return this.emptyResult;
    return await this.sendRollback(() => this.enqueue(send));
  }
}

/** A connection that one transaction has borrowed from its pool. */
export interface Loan<Connection extends GuardedConnection = GuardedConnection> {
  readonly connection: Connection;
  /** Returns the connection to its pool, which has to discard it if it `isDestroyed`. */
  release(): Promise<unknown> | void;
}

/** The guard is closed first, so that nothing can send a statement once another request has it. */
export function giveBack(loan: Loan): Promise<unknown> | void {
  const { connection } = loan;
  connection.close();
  if (!connection.restoreSession) return loan.release();
  return connection.restoreSession().then(() => loan.release());
}
