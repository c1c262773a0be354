// A client decides when the events of its request fire, for example by sending more data after the
// response. If this library throws in a listener for that reason, the process must not crash.
import { types } from 'node:util';
import type { Scope } from '../../context/scope';
import { isThenable, runInScope } from '../../context/storage';
import { isLibraryError } from '../../errors';
import { CleanupCall, disposeOfCreatedValues, scopeForCleanupCall } from '../../request/cleanup';
import { printError, reportError } from '../../request/report-error';
import { shared } from '../../shared';
import type { CallListener, Listener } from './intercept';

/** How many listeners are on the call stack whose caller catches this library's errors. */
const guardedCalls = shared('guardedCalls', () => ({ count: 0 }));
/** One promise can come from many calls, or through several of our wrappers. */
const caughtPromises = shared('caughtPromises', () => new WeakSet<Promise<unknown>>());

/**
 * Calls a listener that runs in `scope`. Errors of this library go to the app's `error` event. Any
 * other error is thrown, or stays the rejection of an `async` listener, as it would without us.
 */
export function callListener(
  scope: Scope,
  listener: Listener,
  emitter: unknown,
  args: unknown[],
): unknown {
  let result: unknown;
  try {
    result = callGuarded(listener, emitter, args);
  } catch (error) {
    reportOrRethrow(scope, error);
  }
  if (!isThenable(result)) return result;

  // An `async` function returns a new promise, which `emit` discards. So it is safe to catch it.
  if (isAsync(listener)) return result.then(undefined, reportOrRethrow.bind(undefined, scope));
  if (types.isPromise(result)) reportRejection(scope, result);
  return result;
}

/** Calls `listener`, and counts it for `isInGuardedListener`. The caller must catch our errors. */
export function callGuarded<Args extends unknown[]>(
  listener: (...args: Args) => unknown,
  emitter: unknown,
  args: Args,
): unknown {
  guardedCalls.count++;
  try {
    return Reflect.apply(listener, emitter, args);
  } finally {
    guardedCalls.count--;
  }
}

/** In such a listener, we can catch an error that we throw, but not an unawaited rejection. */
export function isInGuardedListener(): boolean {
  return guardedCalls.count > 0;
}

export function isAsync(listener: Listener): boolean {
  return types.isAsyncFunction(listener.listener ?? listener);
}

export function reportOrRethrow(scope: Scope, error: unknown): void {
  if (!isLibraryError(error)) throw error;
  reportError(scope, error);
}

/**
 * A listener that is not declared `async` may return a promise that the app also handles elsewhere.
 * Rethrowing the app's own error could then crash a working app, so that error is only printed.
 */
function reportRejection(scope: Scope, promise: Promise<unknown>): void {
  if (caughtPromises.has(promise)) return;
  caughtPromises.add(promise);
  promise.catch((error: unknown) => {
    if (isLibraryError(error)) reportError(scope, error);
    else console.error(error);
  });
}

// Two events often fire when their request has already ended: `error` on the app, and `close` on
// `req`. Their listeners run like `onEnd` callbacks. They can use the request's values at any time,
// and those values are not disposed of until the listener has finished.

export const callErrorListener: CallListener = (scope, listener, app, args) => {
  /** Emitting our error would call this listener again, so log both errors instead. */
  function logOrRethrow(error: unknown): void {
    if (!isLibraryError(error)) throw error;
    printError(scope.record.ctx, args[0]);
    printError(scope.record.ctx, error);
  }

  return runAsCleanupCall(scope, 'error', () => {
    try {
      const result = callGuarded(listener, app, args);
      if (!types.isPromise(result)) return undefined;
      const settled = result.catch(logOrRethrow);
      // If the listener is not `async`, its promise may be handled elsewhere, so do not rethrow.
      return isAsync(listener) ? settled : settled.catch(console.error);
    } catch (error) {
      logOrRethrow(error);
      return undefined;
    }
  });
};

export const callCloseListener: CallListener = (scope, listener, req, args) => {
  return runAsCleanupCall(scope, 'close', (callScope) => {
    const result = callListener(callScope, listener, req, args);
    if (!types.isPromise(result)) return undefined;
    if (isAsync(listener)) return result;

    // This may be a wrapper around an `async` function. `AsyncLocalStorage.bind` runs that function
    // outside the clean-up call, so only a hold can keep its values.
    const release = scope.record.tracker.hold();
    return result.then(release, release);
  });
};

/** The clean-up call lasts until `fn` has returned, and its promise, if any, has settled. */
function runAsCleanupCall(
  scope: Scope,
  kind: 'error' | 'close',
  fn: (callScope: Scope) => Promise<unknown> | undefined,
): Promise<unknown> | undefined {
  const { record } = scope;
  const call = new CleanupCall(kind, scope.cleanupCall);
  const callScope = scopeForCleanupCall(scope, call);
  record.tracker.track(call.finished.then(() => disposeOfCreatedValues(record, call)));

  let pending: Promise<unknown> | undefined;
  try {
    pending = runInScope(callScope, () => fn(callScope));
    return pending?.finally(() => call.finish());
  } finally {
    if (!pending) call.finish();
  }
}
