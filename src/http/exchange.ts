import type { Duplex, Readable } from 'node:stream';
import { runInArrivalContext } from '../context/other-libraries';
import type { Settings } from '../getters/settings';
import { nextTurn } from '../next-turn';
import type { EndTracker } from '../request/end-tracker';
import type { RequestRecord } from '../request/record';
import { startEndTimeout, startWarningTimer } from '../request/stuck-requests';
import { onResponseEnd } from './delivery';
import { guardBody } from './listeners/body';
import type { ListenerTable } from './listeners/intercept';
import {
  closeFailedResponse,
  findBodyError,
  isStillPiped,
  onResponseError,
} from './response-errors';
import { ignoreErrors, StreamedBodies } from './streamed-bodies';

/** What a response is sent over: a socket in HTTP/1, and a stream in HTTP/2. */
export type Channel = Duplex;

/**
 * One request and its response, as one app handles them. The other files in this folder observe Koa
 * and Node, and call these methods to say what has happened. Each method is safe to call twice. The
 * exchange passes the news on to the request's `EndTracker`, which decides when the request ends.
 */
export class Exchange {
  private readonly tracker: EndTracker;
  private isSettled = false;
  private isClosed = false;
  private isDelivered = false;
  private isWatchingErrors = false;
  private bodies: StreamedBodies | undefined;
  /** The stream that is piped into `res`. If `ctx.body` is a web stream, this is Koa's adapter. */
  private pipedSource: Readable | undefined;
  /**
   * The errors of body streams. Until the middleware has settled, it may still replace the body.
   */
  private bodyErrors: Map<Readable, unknown> | undefined;
  private warningTimer: NodeJS.Timeout | undefined;

  constructor(
    readonly record: RequestRecord,
    /** We store this because Node removes it from `res` before the last event. */
    readonly channel: Channel | undefined,
    /**
     * An app can pass a request to another app with `otherApp.callback()(req, res)`. The inner
     * app's exchange then receives all events of the response, and forwards them to this outer
     * exchange.
     */
    private readonly outer: Exchange | undefined,
    /** It is `undefined` if `runInCtx` has adopted a request of an app that is not extended. */
    private readonly settings: Settings | undefined,
  ) {
    this.tracker = record.tracker;
  }

  /** The middleware has rejected, or Koa has thrown while sending the response. */
  fail(error: unknown): void {
    this.tracker.middlewareFailed(error);
    // In an app that is not extended, middleware that we do not see may still catch the error.
    if (this.settings) closeFailedResponse(this.record.ctx);
  }

  /** The middleware has resolved or rejected. */
  settle(): void {
    if (this.isSettled) return;
    this.isSettled = true;
    const { tracker } = this;
    if (this.isClosed) {
      clearTimeout(this.warningTimer);
      this.bodies?.waitForClose();
      // The request may end now. Let Koa emit its `error` event first, before the `perRequest`
      // values are disposed of.
      void nextTurn().then(() => tracker.middlewareSettled());
      return;
    }
    if (!this.record.ctx.res.writableEnded) this.watchForResponseError();
    this.bodyErrors?.forEach((error, body) => this.failBody(body, error));
    tracker.middlewareSettled();
  }

  /** A stream has become the body. Middleware such as compression may replace it later. */
  addBody(body: Readable): void {
    guardBody(body, this);
    const isAborted = this.isClosed && !this.isDelivered;
    if (!this.isSettled || !this.isClosed) {
      this.bodies ??= new StreamedBodies(this.record, this.settings?.endTimeout);
      this.bodies.add(body);
      if (isAborted) this.bodies.ignoreErrorsWhileWaiting();
    } else if (isAborted) {
      ignoreErrors(body);
    }
    this.outer?.addBody(body);
  }

  /** A body stream has emitted `error`. */
  failBody(body: Readable, error: unknown): void {
    this.watchForResponseError();
    if (this.isSettled) {
      void nextTurn().then(() => this.closeIfStalledBy(body, error));
      return;
    }
    this.bodyErrors ??= new Map();
    this.bodyErrors.set(body, error);
  }

  /** `source` no longer feeds a body stream, such as gzip, but may still be running. */
  unpipeFromBody(source: Readable): void {
    const follow = this.unpipeFromBody.bind(this);
    if ('writable' in source) source.on('unpipe', follow);
    // `pipeline` is about to destroy its streams. Any other may be shared, and may never stop.
    process.nextTick(() => {
      if ((source as Partial<Duplex>).writable) source.off('unpipe', follow);
      else this.bodies?.add(source);
    });
  }

  /** A stream is being piped into `res`. */
  pipeFrom(source: Readable): void {
    this.pipedSource = source;
    this.addBody(source);
  }

  /** The whole response has been handed to the network. */
  deliver(): void {
    this.isDelivered = true;
    this.outer?.deliver();
  }

  /** The response has closed, whether or not it was delivered. */
  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    const { bodies, isDelivered, record, tracker } = this;
    const endTimeout = this.settings?.endTimeout;

    // A delivered response can have a failed body too: Koa 2 then sends a complete 500 response.
    if (bodies || !isDelivered) {
      const error = findBodyError(record.ctx, this.pipedSource);
      if (error) tracker.responseFailed(error);
    }
    if (!isDelivered) bodies?.ignoreErrorsWhileWaiting();

    if (this.isSettled) bodies?.waitForClose();
    else this.watchUnsettledMiddleware();
    this.waitForRequestListeners();

    // An undelivered response aborts `ctx.signal`, whose listeners must see this request's `ctx`
    // and its trace, whoever caused the close.
    if (isDelivered) tracker.responseClosed(true);
    else runInArrivalContext(record, () => tracker.responseClosed(false));

    if (endTimeout && !tracker.isOver()) {
      startEndTimeout(record, endTimeout, () => this.bodies?.stopWaiting());
    }
    this.outer?.close();
  }

  /** `req` emits its last events just after `res`. Their listeners may use the request's values. */
  private waitForRequestListeners(): void {
    const listeners = (this.record.ctx.req as ListenerTable)._events;
    if (!listeners?.close && !listeners?.error) return;
    const release = this.tracker.hold();
    void nextTurn().then(release);
  }

  private watchForResponseError(): void {
    if (this.isWatchingErrors) return;
    this.isWatchingErrors = true;
    onResponseError(this.record.ctx, (error) => {
      // Koa also reports the errors of a lost connection. Those count as `aborted`, not as
      // failures.
      if (!this.isSettled || !this.isOpen()) return;
      this.tracker.responseFailed(error);
      if (error === this.pipedSource?.errored) closeFailedResponse(this.record.ctx);
    });
  }

  private closeIfStalledBy(body: Readable, error: unknown): void {
    const { ctx } = this.record;
    if (!this.isOpen() || ctx.res.writableEnded || ctx.respond === false) return;
    // Koa 2 reports the error of the body, but leaves the response open.
    if (ctx.body === body) closeFailedResponse(ctx);
    // `pipe` passes no error on, so a stream such as gzip would wait for more input forever.
    else if (isStillPiped(body, ctx.body)) ctx.body.destroy(error as Error);
  }

  private isOpen(): boolean {
    return !this.isClosed && !this.channel?.destroyed;
  }

  private watchUnsettledMiddleware(): void {
    const { ctx } = this.record;
    // The warning recommends `endTimeout`, so an app that has set it needs no warning.
    if (!this.settings?.endTimeout) this.warningTimer = startWarningTimer(ctx);
    onResponseEnd(ctx.res, () => this.tracker.middlewareEndedResponse());
  }
}
