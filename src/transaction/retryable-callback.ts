import { captureContext } from '../context/other-libraries';
import type { AnyScope } from '../context/scope';
import { isCurrentRequest, isThenable } from '../context/storage';
import type { NestingLevel } from '../drivers/guards/nesting-level';
import { Attempt, type TransactionSettings } from './attempt';
import { endedError, workNotAwaitedError } from './errors';
import {
  currentDriverCall,
  type Database,
  type DriverCall,
  type RunSavepoint,
  startInFrame,
} from './frames';

/**
 * The callback that the user passed to `run` or `savepoint`, prepared for the driver. The driver
 * calls `startAttempt` once, or several times if it retries.
 */
export class RetryableCallback implements DriverCall {
  /** It is `undefined` while the driver is still waiting for a connection. */
  latestAttempt: Attempt | undefined;
  level: NestingLevel | undefined;
  hasConflict = false;
  private abortReason: Error | undefined;
  private hasDriverFailed = false;
  private savepointWork: ObservedPromise<unknown> | undefined;
  private readonly callerContext = captureContext();

  constructor(
    readonly scope: AnyScope,
    readonly database: Database,
    readonly settings: TransactionSettings,
    private readonly callback: () => unknown,
    private readonly parent?: Attempt,
    readonly runSavepoint?: RunSavepoint,
  ) {}

  /** The `work` argument of the driver's `begin`. */
  startAttempt(handle: unknown): Promise<unknown> {
    if (this.latestAttempt?.status === 'open') this.latestAttempt.fail(workNotAwaitedError());
    // An attempt that has succeeded is repeated if its commit has failed.
    this.latestAttempt?.forgetValues();
    const attempt = new Attempt(handle, this.settings, this.level, this.parent);
    this.latestAttempt = attempt;

    const { record } = this.scope;
    if (record ? isCurrentRequest(record) : currentDriverCall()?.settings === this.settings) {
      // Keep any context that the driver has added on purpose, such as a tracing span.
      this.runCallback(attempt);
    } else {
      // A pool may call from the context of the request that has just returned a connection.
      this.callerContext.runInAsyncScope(() => this.runCallback(attempt));
    }
    return attempt.completion;
  }

  /** The `work` argument of the driver's `savepoint`. */
  startSavepointAttempt(handle: unknown): Promise<unknown> {
    this.savepointWork = ObservedPromise.follow(this.startAttempt(handle));
    return this.savepointWork;
  }

  /** Fails the current attempt, and every later attempt, with `reason`. */
  abort(reason: Error): void {
    this.abortReason = reason;
    this.latestAttempt?.fail(reason);
  }

  /**
   * Fails the current attempt with `driverError`, and any later one with `ERR_TRANSACTION_ENDED`.
   */
  abortAfterDriverError(driverError: unknown): void {
    this.hasDriverFailed = true;
    this.latestAttempt?.fail(driverError);
    this.latestAttempt?.forgetValues();
  }

  /** Call this when the driver has resolved. It throws unless the latest attempt succeeded. */
  committedAttempt(): Attempt {
    const attempt = this.latestAttempt;
    if (attempt?.status !== 'succeeded') throw this.errorForCaller(workNotAwaitedError());
    if (attempt.level) attempt.afterCommit.push(...attempt.level.afterCommit);
    return attempt;
  }

  /** If the callback has failed, its error is more useful than that of the rollback after it. */
  errorForCaller(driverError: unknown): unknown {
    return this.latestAttempt?.status === 'failed' ? this.latestAttempt.error : driverError;
  }

  /** After a successful rollback, a driver rethrows the error of the attempt, and no other. */
  hasRollbackFailed(driverError: unknown): boolean {
    const attempt = this.latestAttempt;
    return attempt?.status === 'failed' && !Object.is(driverError, attempt.error);
  }

  /**
   * Call this when the driver's `savepoint` has resolved. A driver that has awaited a failed
   * attempt may have rolled it back and swallowed the error. One that has not cannot know of the
   * failure.
   */
  wasReleasedHalfDone(): boolean {
    const status = this.latestAttempt?.status;
    return status === 'open' || (status === 'failed' && !this.savepointWork?.isAwaited);
  }

  private runCallback(attempt: Attempt): void {
    try {
      if (this.abortReason) throw this.abortReason;
      if (this.hasDriverFailed) throw endedError();
      const result = startInFrame(this.scope, this.database, { attempt }, this.callback);
      if (isThenable(result)) result.then(attempt.finish.bind(attempt), attempt.fail.bind(attempt));
      else attempt.finish(result);
    } catch (error) {
      attempt.fail(error);
    }
  }
}

/** A promise that knows whether anyone waits for it. On a subclass, `await` calls `then` too. */
export class ObservedPromise<T> extends Promise<T> {
  isAwaited = false;

  override then<A = T, B = never>(
    onFulfilled?: ((value: T) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isAwaited = true;
    return super.then(onFulfilled, onRejected);
  }

  /** Like `source`, but its rejection is never an unhandled one. */
  static follow<T>(source: Promise<T>): ObservedPromise<T> {
    const promise = new ObservedPromise<T>((resolve) => resolve(source));
    promise.catch(() => {});
    promise.isAwaited = false;
    return promise;
  }
}
