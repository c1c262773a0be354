// Runs one transaction or savepoint, from the call of the driver to the result for the user.
import { nextTurn } from '../lifetime/next-turn';
import { reportError } from '../lifetime/report-error';
import { bindListeners } from '../listeners/bind-listeners';
import { runAfterCommit } from './after-commit';
import type { Attempt } from './attempt';
import { rolledBackError, workNotAwaitedError } from './errors';
import type { RetryableCallback } from './retryable-callback';

/**
 * How long clean-up waits for a rollback after `endTimeout`. The rollback may be queued behind a
 * stuck statement that only an `onEnd` callback or a `dispose` function can cancel.
 */
const ROLLBACK_WAIT_MS = 5000;

/** `callDriver` calls the driver's `begin`. The request cannot end until that has settled. */
export async function runTransaction(
  retryable: RetryableCallback,
  callDriver: () => unknown,
): Promise<unknown> {
  const { record } = retryable.scope;
  const { tracker } = record;
  let onDriverSettled: (() => void) | undefined;

  async function rollBackOnTimeout(): Promise<void> {
    retryable.abort(rolledBackError('timeout', tracker.timeoutError));
    // Without an attempt, the driver has no connection yet, so there is no rollback to wait for.
    if (!retryable.latestAttempt) return;
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, ROLLBACK_WAIT_MS);
      onDriverSettled = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }

  const releaseHold = tracker.hold(rollBackOnTimeout);
  try {
    // If the user's callback adds a listener to `req`, as `pipeline` does, `get()` in that listener
    // must return the transaction's handle.
    bindListeners(record.ctx.req);
    // The same goes for `drain` listeners on `res`, from which `pipe` resumes its source when the
    // client is slow. `finish` and `close` listeners stay outside the transaction, because apps
    // query from them after the commit.
    bindListeners(record.ctx.res, 'drain');

    await callDriver();
    const { result, afterCommit } = retryable.committedAttempt();
    if (afterCommit.length > 0) runAfterCommit(retryable.scope, afterCommit);
    return result;
  } catch (error) {
    retryable.abortAfterDriverError(error);
    const callerError = retryable.errorForCaller(error);
    // The rollback has failed, or a retry could not connect. We cannot tell which, and the caller
    // gets the callback's error in both cases. The driver's error must not be lost.
    if (!wraps(error, callerError)) reportError(retryable.scope, error);
    throw callerError;
  } finally {
    onDriverSettled?.();
    releaseHold();
  }
}

/**
 * `callDriver` calls the driver's `savepoint`. Until that call has settled, using `parent` throws
 * `ERR_TRANSACTION_BUSY`.
 */
export function runSavepoint(
  parent: Attempt,
  retryable: RetryableCallback,
  callDriver: () => unknown,
): Promise<unknown> {
  async function run(): Promise<unknown> {
    try {
      // A query builder sends its statement a few microtasks after it is awaited. Wait for those,
      // so that a statement from just before the savepoint does not end up inside it.
      await nextTurn();
      await callDriver();
      if (retryable.wasReleasedHalfDone()) {
        parent.markRollbackOnly(rolledBackError('savepoint', workNotAwaitedError()));
      }
      const { result, afterCommit } = retryable.committedAttempt();
      parent.expectOpen();
      for (const callback of afterCommit) parent.afterCommit.push(callback);
      return result;
    } catch (error) {
      // The savepoint's writes may still be there, so the parent must not commit.
      if (retryable.hasRollbackFailed(error)) {
        parent.markRollbackOnly(rolledBackError('savepoint', error));
      }
      retryable.abortAfterDriverError(error);
      throw retryable.errorForCaller(error);
    } finally {
      parent.openSavepoint = undefined;
    }
  }

  const settled = run();
  parent.openSavepoint = { settled, abort: (reason) => retryable.abort(reason) };
  return settled;
}

function wraps(error: unknown, original: unknown): boolean {
  return Object.is(error, original) || (error as Error | undefined)?.cause === original;
}
