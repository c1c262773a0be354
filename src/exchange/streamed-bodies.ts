import type { Readable } from 'node:stream';
import type { EndTracker } from '../record/end-tracker';

/**
 * How long a body stream gets to close, for example so that a generator can run its `finally`
 * block. If the stream is still open after this time, clean-up runs anyway.
 */
const GRACE_MS = 2000;

/**
 * Keeps a request from ending until its body streams have closed. There can be several: compression
 * middleware replaces the body with a gzip stream, which may close before the original does.
 */
export class StreamedBodies {
  readonly open = new Set<Readable>();
  private readonly releaseHold: () => void;

  constructor(private readonly tracker: EndTracker) {
    this.releaseHold = tracker.hold();
  }

  add(body: Readable): void {
    this.removeClosed();
    this.open.add(body);
  }

  /**
   * Starts the grace period. Call it once the middleware has settled and the response has closed.
   */
  waitForClose(): void {
    const { open, releaseHold } = this;
    this.removeClosed();
    if (open.size === 0) {
      releaseHold();
      return;
    }

    this.tracker.setTimer(GRACE_MS, releaseHold);
    for (const body of open) {
      body.on('close', () => {
        open.delete(body);
        if (open.size === 0) releaseHold();
      });
    }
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
  body.on('error', () => {});
}

function willEmitClose(body: Readable): boolean {
  // A legacy stream has no `closed` property, and may never emit `close`.
  if (body.closed !== false) return false;
  // With `autoDestroy: false`, a stream ends but is never destroyed, so it does not close.
  return !body.readableEnded || body.destroyed;
}
