// Two events often fire when their request has already ended: `error` on the app, and `close` on
// `req`. Their listeners run like `onEnd` callbacks. They can use the request's values at any time,
// and those values are not disposed of until the listener has finished.
import { types } from 'node:util';
import { isLibraryError } from '../context/library-errors';
import type { Scope } from '../context/scope';
import { runInScope } from '../context/storage';
import { disposeOfCreatedValues, scopeForCleanupCall } from '../lifetime/run-cleanup';
import { printError } from '../lifetime/report-error';
import { CleanupCall } from '../record/cleanup-call';
import { callGuarded, callListener, isAsync } from './call-listener';
import type { CallListener } from './intercept-listeners';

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
