// The `retries` option of `run`.
import { scheduler } from 'node:timers/promises';
import type { AnyScope } from '../context/scope';
import { currentAnyScope } from '../context/storage';
import { beforeHeaders } from '../http/before-headers';
import type { RequestRecord } from '../request/record';
import { shared } from '../shared';
import type { DriverCall } from '../transaction/frames';

const FIRST_PAUSE_MS = 20;
const LONGEST_PAUSE_MS = 2000;

/** For each watched response, the scope in which its headers were sent. */
const senders = shared('senders', () => new WeakMap<object, AnyScope>());

export async function retryAfterConflicts(
  call: DriverCall,
  retries: number,
  transact: () => Promise<void>,
): Promise<void> {
  for (let retry = 0; ; retry++) {
    const hasUsedHttp = watchHttp(call.scope.record);
    try {
      return await transact();
    } catch (error) {
      const isInDoubt = (error as { code?: unknown } | null)?.code === 'ERR_TRANSACTION_IN_DOUBT';
      if (retry >= retries || !call.hasConflict || isInDoubt || hasUsedHttp()) throw error;
    }
    // Transactions that paused for the same time would meet again.
    const pause = Math.min(FIRST_PAUSE_MS * 2 ** retry, LONGEST_PAUSE_MS);
    await scheduler.wait((pause * (1 + Math.random())) / 2);
  }
}

/**
 * Returns a function that tells whether an attempt that starts now may have read the request or
 * sent headers. Neither can be done twice. A mock of a `ctx` may have no `req` or `res`.
 */
function watchHttp(record: RequestRecord | undefined): () => boolean {
  if (!record) return () => false;
  const { req, res } = record.ctx;
  const wasRead = req?.readableEnded;
  const wasSent = res?.headersSent;
  if (wasSent === false) beforeHeaders(res, noteSender);

  return () => {
    // Beside background work, Koa responds in the request's own scope, and Node then resumes `req`.
    if (!wasSent && res?.headersSent && senders.get(res) !== record) return true;
    const hasReader = req?.readableEnded || typeof req?.readableFlowing === 'boolean';
    return !wasRead && (req?.readableDidRead || (hasReader && !res?.writableEnded));
  };
}

function noteSender(res: object): void {
  senders.set(res, currentAnyScope());
}
