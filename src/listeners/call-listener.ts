// A client decides when the events of its request fire, for example by sending more data after the
// response. If this library throws in a listener for that reason, the process must not crash.
import { types } from 'node:util';
import { isLibraryError } from '../context/library-errors';
import type { Scope } from '../context/scope';
import { isThenable } from '../context/storage';
import { reportError } from '../lifetime/report-error';
import type { Listener } from './intercept-listeners';
import { shared } from '../shared';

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

/** Calls `listener`. The caller has to catch the errors of this library. */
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

/** Here a thrown error of this library is caught, but a rejection that nobody awaits is not. */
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
