import type { Readable } from 'node:stream';
import { nextTurn } from '../next-turn';
import type { EndTracker } from '../request/end-tracker';
import { shared } from '../shared';
import { SharedListener } from './listeners/shared-listener';

/**
 * How long a body stream gets to close, for example so that a generator can run its `finally`
 * block. If the stream is still open after this time, clean-up runs anyway.
 */
const GRACE_MS = 2000;

const closeListener = shared('closeListener', () => new SharedListener('close'));
const errorListener = shared('errorListener', () => new SharedListener('error'));

/**
 * Keeps a request from ending until its body streams have closed. There can be several: compression
 * middleware replaces the body with a gzip stream, which may close before the original does.
 */
export class StreamedBodies {
  private readonly open = new Set<Readable>();
  private readonly listenerRemovals: (() => void)[] = [];
  private readonly releaseHold: () => void;

  constructor(private readonly tracker: EndTracker) {
    this.releaseHold = tracker.hold();
  }

  add(body: Readable): void {
    this.removeClosed();
    this.open.add(body);
  }

  /** Ignores the errors of the open streams until `stopWaiting` is called. */
  ignoreErrors(): void {
    for (const body of this.open) {
      // Each request needs a callback of its own, so that it removes only that one.
      const remove = errorListener.add(body, () => {});
      this.listenerRemovals.push(() => {
        // A destroyed stream may still be about to emit its error.
        if (body.destroyed === false) remove();
      });
    }
  }

  /**
   * Starts the grace period. Call it once the middleware has settled and the response has closed.
   */
  waitForClose(): void {
    const { open } = this;
    this.removeClosed();
    if (open.size === 0) {
      // Node marks a stream as closed just before it emits `close`. The listeners for that event
      // may use the request's values.
      void nextTurn().then(() => this.stopWaiting());
      return;
    }

    this.tracker.setTimer(GRACE_MS, () => this.stopWaiting());
    for (const body of open) {
      const onClose = (): void => {
        open.delete(body);
        if (open.size === 0) this.stopWaiting();
      };
      this.listenerRemovals.push(closeListener.add(body, onClose));
    }
  }

  /** This removes our listeners too, because one stream may feed many clients and outlive them. */
  stopWaiting(): void {
    for (const remove of this.listenerRemovals.splice(0)) remove();
    this.releaseHold();
  }

  private removeClosed(): void {
    for (const body of this.open) if (!willEmitClose(body)) this.open.delete(body);
  }
}

/** Not `instanceof Stream`, because Koa 3 also sends streams from the `readable-stream` package. */
export function isStream(value: unknown): value is Readable {
  const stream = value as Partial<Readable> | null | undefined;
  return typeof stream?.pipe === 'function' && typeof stream.on === 'function';
}

/**
 * After a client disconnect, Koa 3 adds no `error` listener to the body. A stream that was given
 * `ctx.signal` emits an `AbortError` at that point, which would crash the process.
 */
export function ignoreErrors(body: Readable): void {
  errorListener.add(body, ignore);
}

function ignore(): void {}

function willEmitClose(body: Readable): boolean {
  // A legacy stream has no `closed` property, and may never emit `close`.
  if (body.closed !== false) return false;
  // With `autoDestroy: false`, a stream ends but is never destroyed, so it does not close.
  return !body.readableEnded || body.destroyed;
}
