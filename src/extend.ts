import type Koa from 'koa';
import type { AnyKoa, KoaLike } from './app-types';
import { findRecord } from './record/request-record';
import { captureArrivalContext } from './context/other-libraries';
import { enterRequest } from './context/storage';
import { expectApp } from './errors';
import { handleAgain } from './exchange/handle-again';
import { type ComposedMiddleware, MiddlewarePromise } from './exchange/middleware-promise';
import { patchBodySetter, startExchange } from './exchange/patch-http';
import { guardAppListeners } from './listeners/app-listeners';
import { addMembers } from './members';
import { createOptionChecker } from './option-warnings';
import { applyOptions, DEFAULTS, type ExtendOptions } from './options';
import { RequestRecord } from './record/request-record';
import { sendRequestId } from './request/id';
import { peerOf } from './request/peer';
import { type ExtendedRequest, SETTINGS } from './request/settings';

/** Members that an app has in both Koa 2 and Koa 3, but that Koa's types do not declare. */
interface KoaInternals extends Koa {
  request: ExtendedRequest;
  handleRequest: (ctx: Koa.Context, middleware: ComposedMiddleware) => Promise<void>;
}

/**
 * Adds the request getters to `app`, makes its `ctx` available through `currentCtx()`, and returns
 * `app`. Call it on the app that listens, not on a mounted app. A second call changes the options
 * that you pass, and keeps the others.
 *
 * @throws A `TypeError` if `app` is not a Koa app, or if an option is unknown or invalid.
 * @example
 * const app = extend(new Koa({ proxy: true }), { trustProxy: 'loopback' });
 */
export function extend<App extends KoaLike, Ctx extends object = Koa.Context>(
  app: App,
  options?: ExtendOptions<Ctx>,
): App;
// `Parameters` and `ReturnType` read the last signature, and must give a complete Koa app.
export function extend<App extends AnyKoa, Ctx extends object = Koa.Context>(
  app: App,
  options?: ExtendOptions<Ctx>,
): App;
export function extend(app: KoaLike, options: ExtendOptions = {}): KoaLike {
  expectApp('extend()', app);
  const koa = app as KoaInternals;
  const { request } = koa;

  guardAppListeners(koa);
  if (isExtended(koa)) {
    request[SETTINGS] = applyOptions(request[SETTINGS], options);
    return app;
  }

  request[SETTINGS] = applyOptions(DEFAULTS, options);
  addMembers(request, koa.context);
  patchBodySetter(koa.response);
  wrapHandleRequest(koa);
  return app;
}

export function isExtended(app: AnyKoa): boolean {
  return SETTINGS in app.request;
}

/** Koa looks up `handleRequest` for each request, so this also works after `app.listen()`. */
function wrapHandleRequest(app: KoaInternals): void {
  const { handleRequest } = app;
  const checkOptions = createOptionChecker(app);

  app.handleRequest = function (ctx, middleware) {
    const settings = app.request[SETTINGS];
    const { idResponseHeader, endTimeout } = settings;
    // `extend` cannot check this, because an app may change its getters and `proxy` afterwards.
    checkOptions(settings);

    // A `ctx` that only inherits from another `ctx` finds that record too, but is a new request.
    const existing = findRecord(ctx);
    if (existing?.ctx === ctx) {
      return handleAgain(existing, handleRequest.bind(this, ctx), middleware);
    }

    const record = new RequestRecord(ctx);
    // Store the socket's address now. It can no longer be read once the client has disconnected.
    peerOf(ctx.req);
    const exchange = startExchange(record, endTimeout);
    if (idResponseHeader) sendRequestId(ctx, idResponseHeader);

    const observedMiddleware: ComposedMiddleware = (ctx) => {
      captureArrivalContext(record);
      return new MiddlewarePromise(exchange, middleware(ctx));
    };
    return enterRequest(record, () => handleRequest.call(this, ctx, observedMiddleware));
  };
}
