// Other libraries, such as OpenTelemetry and Sentry, have async contexts of their own. One request
// can trigger the callbacks of another, for example by ending a long poll. Those callbacks must not
// run in the trace of the request that triggered them.
import { AsyncResource } from 'node:async_hooks';
import type { RequestRecord } from '../request/record';
import { shared } from '../shared';
import type { Scope } from './scope';
import { enterRequest, isCurrentRequest } from './storage';

/** Node's own default is an object with no prototype, which doubles the cost of a capture. */
const NO_OPTIONS = {};

/** Captures the current value of every `AsyncLocalStorage`, including ours. */
export function captureContext(): AsyncResource {
  // `AsyncLocalStorage.snapshot()` does the same, but takes microseconds, not nanoseconds.
  return new AsyncResource('koa-ambient', NO_OPTIONS);
}

/**
 * Call this after entering the new request. Before that, it would capture the previous scope, and
 * a job that schedules the next job would keep all earlier jobs in memory.
 */
export function captureArrivalContext(record: RequestRecord): void {
  record.arrivalContext = captureContext();
}

/** Runs `fn` in `scope`, with other libraries' context as it was when the request arrived. */
export function runInArrivalContext<T>(scope: Scope, fn: () => T): T {
  const { arrivalContext } = scope.record;
  // It is missing before the middleware has started.
  if (!arrivalContext) return enterRequest(scope, fn);
  return arrivalContext.runInAsyncScope(() => enterRequest(scope, fn));
}

/** Like `runInArrivalContext`, but a caller that is already in the request keeps its context. */
export function runInRequest<T>(record: RequestRecord | undefined, fn: () => T): T {
  if (!record || isCurrentRequest(record)) return fn();
  return runInArrivalContext(record, fn);
}

/**
 * The async context in which this package was loaded. It belongs to no request. Unlike `detach`,
 * entering it also leaves other libraries' context behind, and it costs far less on Node 24.
 */
export const startUpContext = shared('startUpContext', captureContext);
