import type Koa from 'koa';
import { expectApp } from './errors';
import { sendRequestId } from './getters/id';
import { addMembers } from './getters/members';
import { type ExtendedRequest, SETTINGS } from './getters/settings';
import { addVaryMembers } from './getters/vary';
import { guardAppListeners } from './http/listeners/app';
import { watchMiddleware } from './http/middleware';
import type { ComposedMiddleware } from './http/middleware-promise';
import { patchBodySetter } from './http/patch';
import { refuseIgnoredTrust } from './mounted-app';
import { createOptionChecker } from './option-warnings';
import { applyOptions, DEFAULTS, type ExtendOptions } from './options';
import { findRecord } from './request/record';
import { handleAgain, startRequest } from './request/start';
import type { AnyKoa, KoaLike } from './types';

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
 * const app = extend(new Koa({ proxy: true }));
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
  const wasExtended = isExtended(koa);
  const previous = wasExtended ? request[SETTINGS] : DEFAULTS;

  guardAppListeners(koa);
  request[SETTINGS] = applyOptions(previous, options);
  if (request[SETTINGS].trust && !previous.trust) refuseIgnoredTrust(koa);
  if (wasExtended) return app;

  addMembers(request, koa.context);
  addVaryMembers(koa.response, request);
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
  const wrapMiddleware = watchMiddleware(app);
  const checkOptions = createOptionChecker(app);

  app.handleRequest = function (ctx, middleware) {
    wrapMiddleware(this.middleware);
    const settings = app.request[SETTINGS];
    const { idResponseHeader } = settings;
    // `extend` cannot check this, because an app may change its getters and `proxy` afterwards.
    checkOptions(settings);

    // A `ctx` that only inherits from another `ctx` finds that record too, but is a new request.
    const existing = findRecord(ctx);
    const handle = (observed: ComposedMiddleware): Promise<void> =>
      handleRequest.call(this, ctx, observed);
    if (existing?.ctx === ctx) return handleAgain(existing, handle, middleware);

    if (idResponseHeader) sendRequestId(ctx, idResponseHeader);
    return startRequest(ctx, handle, middleware, settings);
  };
}
