// Runs one transaction or savepoint, from the call of the driver to the result for the user.
import type { NestingLevel } from '../drivers/guards/nesting-level';
import { bindListeners } from '../http/listeners/bind';
import { isStream } from '../http/streamed-bodies';
import { nextTurn } from '../next-turn';
import type { RequestRecord } from '../request/record';
import { runAfterCommit } from './after-commit';
import type { Attempt } from './attempt';
import { reportOrPrint, rolledBackError, workNotAwaitedError } from './errors';
import { startInFrame } from './frames';
import type { RetryableCallback } from './retryable-callback';

/**
 * How long clean-up waits for a rollback after `endTimeout`. The rollback may be queued behind a
 * stuck statement that only an `onEnd` callback or a `dispose` function can cancel.
 */
const ROLLBACK_WAIT_MS = 5000;

/** `begin` calls the driver's `begin`. A request cannot end until that has settled. */
export async function runTransaction(
  retryable: RetryableCallback,
  begin: () => unknown,
): Promise<unknown> {
  const { scope } = retryable;
  const releaseRequest = scope.record && holdRequest(scope.record, retryable);
  try {
    await callDriver(retryable, begin);
    const { result, afterCommit } = retryable.committedAttempt();
    if (afterCommit.length > 0) await runAfterCommit(scope, afterCommit);
    return result;
  } catch (error) {
    retryable.abortAfterDriverError(error);
    const callerError = retryable.errorForCaller(error);
    // The rollback has failed, or a retry could not connect. We cannot tell which, and the caller
    // gets the callback's error in both cases. The driver's error must not be lost.
    if (!wraps(error, callerError)) reportOrPrint(scope, error);
    throw callerError;
  } finally {
    releaseRequest?.();
  }
}

/** `savepoint` calls the driver's `savepoint`, once the parent's earlier savepoints have ended. */
export function runSavepoint(
  parent: Attempt,
  retryable: RetryableCallback,
  savepoint: () => unknown,
): Promise<unknown> {
  async function runInLevel(level?: NestingLevel): Promise<Attempt> {
    retryable.level = level;
    await callDriver(retryable, savepoint);
    if (retryable.wasReleasedHalfDone()) {
      parent.markRollbackOnly(rolledBackError('savepoint', workNotAwaitedError()));
    }
    return retryable.committedAttempt();
  }

  async function runInTurn(turn: Promise<void> | undefined): Promise<unknown> {
    try {
      await turn;
      // A query builder sends its statement a few microtasks after it is awaited. Wait for those,
      // so that a statement from just before the savepoint does not end up inside it.
      await nextTurn();
      parent.expectOpen();
      const { result, afterCommit } = await (parent.level?.savepoint(runInLevel) ?? runInLevel());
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
      parent.savepoints.delete(abort);
      endTurn();
    }
  }

  function abort(reason: Error): void {
    retryable.abort(reason);
    // If nobody awaits the savepoint, the failure of its parent already reports that.
    settled.catch(() => {});
  }

  const settled = runInTurn(parent.lastSavepoint);
  // The next savepoint does not wait for `settled`, because that would hide an unhandled rejection.
  let endTurn: () => void;
  parent.lastSavepoint = new Promise((resolve) => {
    endTurn = resolve;
  });
  parent.savepoints.add(abort);
  return settled;
}

/** A driver may call `get()`, which would throw `ERR_TRANSACTION_BUSY` in a savepoint's parent. */
function callDriver(driverCall: RetryableCallback, fn: () => unknown): unknown {
  return startInFrame(driverCall.scope, driverCall.database, { driverCall }, fn);
}

/** Keeps the request from ending, until the function that this returns is called. */
function holdRequest({ ctx, tracker }: RequestRecord, retryable: RetryableCallback): () => void {
  let onRelease: (() => void) | undefined;

  async function rollBackOnTimeout(): Promise<void> {
    retryable.abort(rolledBackError('timeout', tracker.timeoutError));
    // Without an attempt, the driver has no connection yet, so there is no rollback to wait for.
    if (!retryable.latestAttempt) return;
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, ROLLBACK_WAIT_MS);
      onRelease = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }

  // If the user's callback adds a listener to `req`, as `pipeline` does, `get()` in that listener
  // must return the transaction's handle.
  bindListeners(ctx.req);
  // The same goes for `drain` listeners on `res`, from which `pipe` resumes its source when the
  // client is slow. `finish` and `close` listeners stay outside the transaction, because apps
  // query from them after the commit.
  bindListeners(ctx.res, 'drain');
  if (isStream(ctx.body)) bindListeners(ctx.body, 'drain');

  const releaseHold = tracker.hold(rollBackOnTimeout);
  return () => {
    onRelease?.();
    releaseHold();
  };
}

function wraps(error: unknown, original: unknown): boolean {
  return Object.is(error, original) || (error as Error | undefined)?.cause === original;
}
