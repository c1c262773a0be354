import { requireScope } from '../context/current-ctx';
import { enterRequest, isThenable } from '../context/storage';
import { invalid } from '../errors';
import { nextTurn } from '../next-turn';
import { reportError } from './report-error';

/**
 * Keeps the request from ending until the promise `work` has settled, so that the work can still
 * use the request's `perRequest` values. The response is not delayed. `drain` waits for the work.
 *
 * If `work` rejects, the error goes to the app's `error` event.
 *
 * @throws `ERR_NO_CTX` outside a request or job.
 * @example
 * ctx.body = await saveOrder();
 * waitUntil(sendReceipt());
 */
export function waitUntil(work: PromiseLike<unknown>): void {
  if (!isThenable(work)) {
    throw invalid('waitUntil()', 'work', work, 'Pass a promise: waitUntil(sendReceipt()).');
  }
  const scope = requireScope('waitUntil()');
  const { tracker } = scope.record;
  // The hold keeps the request from ending. `drain()` ignores holds, since a streamed body has one
  // too, so `track` below tells it about the work.
  const releaseHold = tracker.hold();

  async function awaitWork(): Promise<void> {
    try {
      await work;
    } catch (error) {
      reportError(scope, error);
    }
    // Let other code that awaits the same promise run first. It may call `waitUntil` again.
    await nextTurn();
    releaseHold();
  }
  tracker.track(enterRequest(scope, awaitWork));
}
