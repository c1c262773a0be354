import type { Duplex, Readable } from 'node:stream';
import type { Context } from 'koa';
import { runInArrivalContext } from '../context/other-libraries';
import { nextTurn } from '../next-turn';
import type { EndTracker } from '../request/end-tracker';
import type { RequestRecord } from '../request/record';
import { startEndTimeout, startWarningTimer } from '../request/stuck-requests';
import { onResponseEnd } from './delivery';
import { guardBodyListeners } from './listeners/body';
import type { ListenerTable } from './listeners/intercept';
import { findBodyError, onResponseError } from './response-errors';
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
  private bodies: StreamedBodies | undefined;
  /** The stream that is piped into `res`. If `ctx.body` is a web stream, this is Koa's adapter. */
  private pipedSource: Readable | undefined;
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
    private readonly endTimeout: number | undefined,
  ) {
    this.tracker = record.tracker;
  }

  /** The middleware has rejected, or Koa has thrown while sending the response. */
  fail(error: unknown): void {
    this.tracker.middlewareFailed(error);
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
    tracker.middlewareSettled();
  }

  /** A stream has become the body. Middleware such as compression may replace it later. */
  addBody(body: Readable): void {
    guardBodyListeners(body, this.record);
    const isAborted = this.isClosed && !this.isDelivered;
    if (!this.isSettled || !this.isClosed) {
      this.bodies ??= new StreamedBodies(this.tracker);
      this.bodies.add(body);
      if (isAborted) this.bodies.ignoreErrors();
    } else if (isAborted) {
      ignoreErrors(body);
    }
    this.outer?.addBody(body);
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
    const { bodies, endTimeout, isDelivered, record, tracker } = this;

    // A delivered response can have a failed body too: Koa 2 then sends a complete 500 response.
    if (bodies || !isDelivered) {
      const error = findBodyError(record.ctx, this.pipedSource);
      if (error) tracker.responseFailed(error);
    }
    if (!isDelivered) bodies?.ignoreErrors();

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
    void nextTurn().then(this.tracker.hold());
  }

  private watchForResponseError(): void {
    onResponseError(this.record.ctx, (error) => {
      // Koa also reports the errors of a lost connection. Those count as `aborted`, not as
      // failures.
      if (!this.isClosed && !this.channel?.destroyed) this.tracker.responseFailed(error);
    });
  }

  private watchUnsettledMiddleware(): void {
    const { ctx } = this.record;
    // The warning recommends `endTimeout`, so an app that has set it needs no warning.
    if (!this.endTimeout) this.warningTimer = startWarningTimer(ctx);
    onResponseEnd(ctx.res, () => this.tracker.middlewareEndedResponse());
  }
}

/** All middleware of an app, composed into one function. */
export type ComposedMiddleware = (ctx: Context) => Promise<unknown>;

/**
 * Wraps the promise of the middleware, and tells the exchange when and how it settles.
 *
 * Koa runs `middleware(ctx).then(respond).catch(onerror)`. This is a fast path: we add our code to
 * that `then` call, so that a request needs no extra promise. Together with the fast path for
 * `emit` in `patch.ts`, it saves 6% for an app with no middleware.
 */
export class MiddlewarePromise implements Promise<unknown> {
  declare readonly [Symbol.toStringTag]: string;

  constructor(
    private readonly exchange: Exchange,
    private readonly promise: Promise<unknown>,
  ) {}

  then<A, B>(
    onFulfilled?: ((value: unknown) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    const { exchange } = this;
    return this.promise.then(
      (value) => {
        // `onFulfilled` is Koa's `respond`. It can throw, for example if `JSON.stringify` fails on
        // the body.
        try {
          return onFulfilled ? onFulfilled(value) : (value as A);
        } catch (error) {
          exchange.fail(error);
          throw error;
        } finally {
          exchange.settle();
        }
      },
      (error) => {
        exchange.fail(error);
        exchange.settle();
        if (onRejected) return onRejected(error);
        throw error;
      },
    );
  }

  catch(onRejected?: ((error: unknown) => unknown) | null): Promise<unknown> {
    return this.then(null, onRejected);
  }

  finally(onFinally?: (() => void) | null): Promise<unknown> {
    return this.then().finally(onFinally);
  }
}
