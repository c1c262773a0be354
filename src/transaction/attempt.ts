import type { NestingLevel } from '../drivers/guards/nesting-level';
import type { ValueEntry } from '../values/entry';
import type { AfterCommitCallback } from './after-commit';
import { endedError, rolledBackError } from './errors';

/** What the outermost `run` began with. Its savepoints and nested calls have to match it. */
export interface TransactionSettings {
  /** The result of the driver's `key()`. */
  readonly key: unknown;
  /** The second argument of `run`. */
  readonly options: unknown;
  /** An adapter sets this. Without it, the options of a nested `run` have to be equal to these. */
  canJoin?: (nestedOptions: unknown, outerOptions: unknown) => boolean;
}

/**
 * One run of the user's callback in a transaction or savepoint. A driver that retries makes
 * several.
 *
 *     open ──▶ succeeded    (the driver commits)
 *       └────▶ failed       (the driver rolls back)
 */
export class Attempt {
  status: 'open' | 'succeeded' | 'failed' = 'open';
  result: unknown;
  error: unknown;
  /** If this is set, the attempt fails with this error even if its callback succeeds. */
  rollbackOnly: Error | undefined;
  /** For the open savepoint and each one that waits for its turn, a function that aborts it. */
  readonly savepoints = new Set<(reason: Error) => void>();
  /** Resolves when all of those savepoints have ended. */
  lastSavepoint: Promise<void> | undefined;
  readonly afterCommit: AfterCommitCallback[] = [];
  /** The driver awaits this promise. It commits on fulfilment, and rolls back on rejection. */
  readonly completion: Promise<unknown>;
  private nestedRuns = 0;
  /** The `perRequest` values whose factories have used this attempt or one of its savepoints. */
  private values: Set<ValueEntry> | undefined;
  private resolve!: (result: unknown) => void;
  private reject!: (error: unknown) => void;

  constructor(
    /** The driver's object for sending statements, which `get()` returns. */
    readonly handle: unknown,
    readonly settings: TransactionSettings,
    /** A user's own driver has none. */
    readonly level: NestingLevel | undefined,
    /** For a savepoint, the attempt around it. */
    private readonly parent: Attempt | undefined,
  ) {
    this.completion = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  /** Runs the callback of a nested `run` as part of this attempt. */
  async join(callback: () => unknown): Promise<unknown> {
    this.nestedRuns++;
    try {
      const result = await callback();
      this.expectOpen();
      return result;
    } catch (error) {
      this.markRollbackOnly(rolledBackError('nested', error));
      throw error;
    } finally {
      this.nestedRuns--;
    }
  }

  expectOpen(): void {
    if (this.status === 'open') return;
    this.noteLateUse();
    throw endedError();
  }

  addValue(value: ValueEntry): void {
    this.values ??= new Set();
    this.values.add(value);
    if (this.status === 'failed') value.forget();
    this.parent?.addValue(value);
  }

  /**
   * Call this on a rollback. A value may stand for a row that no longer exists, or is out of date.
   */
  forgetValues(): void {
    for (const value of this.values ?? []) value.forget();
  }

  /** Keeps the first reason, because later failures are usually caused by the first one. */
  markRollbackOnly(reason: Error): void {
    this.rollbackOnly ??= reason;
  }

  /**
   * The callback has returned or resolved. The attempt succeeds, unless a commit would be unsafe.
   */
  finish(result: unknown): void {
    if (this.status !== 'open') return;
    if (this.rollbackOnly) {
      this.fail(this.rollbackOnly);
    } else if (this.nestedRuns > 0 || this.savepoints.size > 0) {
      this.fail(rolledBackError('unawaited'));
    } else {
      this.status = 'succeeded';
      this.result = result;
      this.resolve(result);
    }
  }

  fail(error: unknown): void {
    if (this.status !== 'open') return;
    this.status = 'failed';
    this.error = error;
    this.forgetValues();
    // The driver may no longer await this promise. `run` rejects with the error in any case.
    this.completion.catch(() => {});

    if (this.savepoints.size === 0) {
      this.reject(error);
      return;
    }
    // Finish the savepoint's rollback before starting the parent's. Otherwise the savepoint's last
    // statement could be sent after the connection has gone to another request.
    const reason = endedError();
    for (const abort of this.savepoints) abort(reason);
    void this.lastSavepoint!.then(() => this.reject(error));
  }

  /** The late code was a part of this attempt, so its other writes must not be committed. */
  private noteLateUse(): void {
    if (this.status === 'failed') return;
    if (this.status === 'open') this.markRollbackOnly(rolledBackError('late'));
    else if (this.parent) this.parent.noteLateUse();
    else this.level?.connection.noteLateStatement();
  }
}
