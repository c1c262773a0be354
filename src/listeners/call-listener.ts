// A client decides when the events of its request fire, for example by sending more data after a
// rollback. If this library throws in a listener for that reason, the process must not crash.
import { types } from 'node:util';
import { deriveScope, type Scope } from '../context/scope';
import { enterRequest } from '../context/storage';
import { isLibraryError } from '../errors';
import { reportBackgroundError } from '../lifetime/background-error';

/** By Node's convention, a wrapper such as that of `once` has the user's function as `listener`. */
export type Listener = ((...args: unknown[]) => unknown) & { listener?: Listener };

/**
 * Calls a listener in `scope`. Errors of this library go to the app's `error` event. Any other
 * error is thrown, or stays a rejection, as it would without us.
 */
export function callListener(
  scope: Scope,
  listener: Listener,
  emitter: unknown,
  args: unknown[],
): unknown {
  let result: unknown;
  let hasRejectionHandler = false;

  function reportOrRethrow(error: unknown): void {
    if (!isLibraryError(error)) throw error;
    reportBackgroundError(scope, error);
  }

  function addRejectionHandler(): void {
    if (hasRejectionHandler) return;
    hasRejectionHandler = true;
    // The listener may not have returned yet, so read `result` in a microtask.
    void Promise.resolve()
      .then(() => result)
      .catch(reportOrRethrow);
  }

  // Nobody else has the promise of an `async` listener, so it is always safe to catch it.
  //
  // Any other listener may return a promise that the app also awaits elsewhere. If we caught that
  // promise and rethrew the app's error, we would create an unhandled rejection. So we catch it
  // only once this library has thrown one of its own errors in the listener.
  const isAsync = types.isAsyncFunction(listener.listener ?? listener);
  const callScope = isAsync ? scope : deriveScope(scope, { onLibraryError: addRejectionHandler });
  try {
    result = enterRequest(callScope, () => listener.apply(emitter, args));
  } catch (error) {
    reportOrRethrow(error);
  }
  return isAsync ? Promise.resolve(result).catch(reportOrRethrow) : result;
}
