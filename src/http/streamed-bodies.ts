import type { Readable } from 'node:stream';
import { nextTurn } from '../next-turn';
import type { CleanupTask } from '../request/end-tracker';
import type { RequestRecord } from '../request/record';
import { reportStuckBody } from '../request/stuck-requests';
import { shared } from '../shared';
import { SharedListener } from './listeners/shared-listener';

/**
 * How long a body stream gets to close, for example so that a generator can run its `finally`
 * block. After this time the request ends anyway, because an `onEnd` callback may be what wakes an
 * idle generator. The disposal of its values goes on waiting.
 */
const GRACE_MS = 2000;
/** Without `endTimeout`, how long a stream that never stops can delay a `dispose`. */
const DEFAULT_LIMIT_MS = 30_000;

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
  private isWaiting = false;
  private hasGraceTimer = false;
  /** The disposals that wait for the streams to stop, in their order. */
  private disposals: CleanupTask[] | undefined;
  private onStopped: (() => void) | undefined;

  constructor(
    private readonly record: RequestRecord,
    private readonly limitMs = DEFAULT_LIMIT_MS,
  ) {
    this.releaseHold = record.tracker.hold();
  }

  add(body: Readable): void {
    this.removeClosed();
    this.open.add(body);
    if (this.isWaiting) this.watch(body);
  }

  /** Ignores the errors of the open streams until `stopWaiting` is called. */
  ignoreErrorsWhileWaiting(): void {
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
    this.isWaiting = true;
    for (const body of this.open) this.watch(body);
    this.stopIfClosed();
  }

  /** Runs `dispose` once the streams have stopped. */
  delayDisposal(dispose: CleanupTask): void {
    if (!this.disposals) {
      this.disposals = [];
      this.record.tracker.track(this.disposeWhenStopped(this.disposals));
    }
    this.disposals.push(dispose);
  }

  /** This removes our listeners too, because one stream may feed many clients and outlive them. */
  stopWaiting(): void {
    this.isWaiting = false;
    this.record.stoppingBodies = undefined;
    this.disposals = undefined;
    for (const remove of this.listenerRemovals.splice(0)) remove();
    this.releaseHold();
    this.onStopped?.();
  }

  private watch(body: Readable): void {
    if (!willEmitClose(body)) return;
    if (!this.hasGraceTimer) this.record.tracker.setTimer(GRACE_MS, () => this.endGracePeriod());
    this.hasGraceTimer = true;
    const onClose = (): void => {
      this.open.delete(body);
      this.stopIfClosed();
    };
    this.listenerRemovals.push(closeListener.add(body, onClose));
  }

  /** This takes a turn, because the other listeners for `close` may use the request's values. */
  private stopIfClosed(): void {
    void nextTurn().then(() => {
      this.removeClosed();
      if (this.open.size === 0) this.stopWaiting();
    });
  }

  private endGracePeriod(): void {
    this.removeClosed();
    // A stream that nobody has destroyed may feed other clients, and never stop.
    for (const body of this.open) if (!body.destroyed) this.open.delete(body);
    if (!this.isWaiting || this.open.size === 0) {
      this.stopWaiting();
      return;
    }
    this.record.stoppingBodies = this;
    this.releaseHold();
    void this.record.tracker.finished().then(() => this.stopWaiting());
  }

  private async disposeWhenStopped(disposals: CleanupTask[]): Promise<void> {
    const giveUp = (): void => {
      this.removeClosed();
      if (this.open.size > 0) reportStuckBody(this.record, this.limitMs);
      this.stopWaiting();
    };
    const timer = setTimeout(giveUp, Math.max(this.limitMs - GRACE_MS, 0));
    await new Promise<void>((resolve) => {
      this.onStopped = resolve;
    });
    clearTimeout(timer);
    for (const dispose of disposals) await dispose();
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
