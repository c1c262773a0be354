import { requireScope } from '../context/current-ctx';
import { expectFunction } from '../errors';
import type { Outcome } from '../record/end-tracker';
import { runCleanupCall } from './run-cleanup';

/**
 * Calls `fn` once, when the request has ended: its middleware has settled, its response has
 * closed, and its background work has finished. If it has already ended, `fn` runs at once.
 *
 * Callbacks run last in, first out, and each one is awaited. If a callback throws or rejects, the
 * error goes to the app's `error` event, and the other callbacks still run.
 *
 * @throws `ERR_NO_CTX` outside a request or job.
 * @example
 * onEnd(({ error, aborted }) => log.info({ error, aborted }, 'done'));
 */
export function onEnd(fn: (outcome: Outcome) => unknown): void {
  expectFunction('onEnd()', 'fn', fn);
  const scope = requireScope('onEnd()');
  scope.record.tracker.addCleanupTask(() => runCleanupCall(scope, 'onEnd', fn));
}
