// Version 0.1 has no `EndTracker`. It tracks the end of a request in plain fields of the request's
// record. This file translates between the two forms, in both directions.
import type { Context } from 'koa';
import { withKoaCtx } from '../context/koa-storage';
import { busyCounterOf } from '../record/busy-counter';
import { type CleanupTask, EndTracker } from '../record/end-tracker';
import type { RequestRecord } from '../record/request-record';
import type { Accessors } from './accessors';

/** A request's record, as version 0.1 creates and reads it. */
export interface LegacyRecord {
  readonly ctx: Context;
  /** Whether the middleware has settled. */
  readonly settled: boolean;
  /** Whether the response has closed. */
  readonly closed: boolean;
  readonly error: unknown;
  /** Whether the whole response was handed to the network. */
  readonly delivered: boolean;
  /** What runs when the request has ended. */
  hooks?: { push(task: CleanupTask): unknown };
  /** Starts to watch a response that may never emit `close`. It must be called at most once. */
  watch?: () => void;
}

/** Lets the `onEnd` and `perRequest` of version 0.1 work in a request that this version tracks. */
export const LEGACY_FIELDS: Accessors<RequestRecord, Omit<LegacyRecord, 'watch'>> = {
  // Version 0.1 reads these two only to compute `settled && closed`, meaning "has ended".
  get settled() {
    return this.tracker.isOver();
  },
  get closed() {
    return this.tracker.isOver();
  },

  // It reads these two only after the end, to pass them to its callbacks.
  get error() {
    return this.tracker.outcome.error;
  },
  get delivered() {
    return !this.tracker.outcome.aborted;
  },

  get hooks() {
    const { ctx, tracker } = this;
    // Version 0.1 does not set Koa's own storage for its callbacks.
    const push = (task: CleanupTask): void =>
      tracker.addCleanupTask(() => withKoaCtx(ctx.app, ctx, task));
    return { push };
  },
};

/**
 * Lets this version work in a request that version 0.1 tracks. The returned tracker learns of the
 * end through a callback that we add to the `hooks` of the record.
 */
export function createLegacyTracker(record: LegacyRecord): EndTracker {
  const tracker = new EndTracker(busyCounterOf(record.ctx.app));
  // Version 0.1 runs its callbacks only after the middleware, so the tracker need not wait for it.
  tracker.middlewareSettled();

  async function finish(): Promise<void> {
    if (record.error !== undefined) tracker.middlewareFailed(record.error);
    tracker.responseClosed(record.delivered);
    await tracker.finished();
  }

  const { watch } = record;
  record.watch = undefined;
  if (!record.closed) watch?.();

  if (record.settled && record.closed) {
    void finish();
  } else {
    record.hooks ??= [] as CleanupTask[];
    record.hooks.push(finish);
  }
  return tracker;
}
