// A queue or a callback API can call `next` in the async context of another request, or of none.
// All later middleware would then run as another user. So we wrap each middleware. If it starts in
// the wrong context, we go back to the one in which the previous middleware started.
import type { Context, default as Koa, Next } from 'koa';
import { captureContext } from '../context/other-libraries';
import { deriveScope } from '../context/scope';
import { currentScope, runInScope } from '../context/storage';
import { defineMethod } from '../properties';
import { findRecord, type RequestRecord } from '../request/record';
import { shared } from '../shared';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- accepts any state and context
export type AnyMiddleware = (ctx: any, next: Next) => unknown;

/** The public part of `@koa/router` that we use. Its middleware has it as `routes().router`. */
type Router = { stack: { stack?: AnyMiddleware[] }[] };
type RouterMiddleware = AnyMiddleware & { router?: Router };

const wrappers = shared('middlewareWrappers', () => new WeakSet<AnyMiddleware>());

/**
 * Wraps the app's middleware in place, but late enough that set-up code can still find its own
 * functions in that list. Call the result for each request, in case the list has changed.
 */
export function watchMiddleware(app: Koa): (middleware: AnyMiddleware[]) => void {
  let wrapped: AnyMiddleware[] = [];
  function wrapChanges(middleware: AnyMiddleware[]): void {
    if (middleware.every((fn, index) => fn === wrapped[index])) return;
    wrapInPlace(middleware);
    wrapped = [...middleware];
  }
  // A mounted app handles no request itself, and a custom `compose` may copy the list.
  const wrapSoon = (): void => void Promise.resolve().then(() => wrapChanges(app.middleware));
  wrapSoon();
  callBefore(app, 'use', wrapSoon);
  callBefore(app, 'callback', () => wrapChanges(app.middleware));
  return wrapChanges;
}

function callBefore(app: Koa, name: 'use' | 'callback', hook: () => void): void {
  const method = Reflect.get(app, name) as (...args: unknown[]) => unknown;
  function hooked(this: Koa, ...args: unknown[]): unknown {
    hook();
    return method.apply(this, args);
  }
  defineMethod(app, name, hooked);
}

export function wrapMiddleware(fn: RouterMiddleware): AnyMiddleware {
  // `koa-compose` has its own error for anything but a function.
  if (typeof fn !== 'function' || wrappers.has(fn)) return fn;
  const wrapper = Array.isArray(fn.router?.stack) ? wrapRoutes(fn, fn.router) : keepInRequest(fn);
  wrappers.add(wrapper);
  // Tracing libraries read the name of a middleware, and members such as `_name` and `router`.
  return Object.defineProperties(wrapper, Object.getOwnPropertyDescriptors(fn));
}

/** The router itself runs none of the app's code, so only its routes need the right context. */
function wrapRoutes(dispatch: AnyMiddleware, router: Router): AnyMiddleware {
  let wrappedRoutes = 0;
  return function (this: unknown, ctx: Context, next: Next) {
    // An app can add routes at any time.
    for (; wrappedRoutes < router.stack.length; wrappedRoutes++) {
      wrapInPlace(router.stack[wrappedRoutes]?.stack ?? []);
    }
    return dispatch.call(this, ctx, next);
  };
}

function keepInRequest(fn: AnyMiddleware): AnyMiddleware {
  // A function with a rest parameter has the length 0.
  const takesNext = fn.length !== 1;
  return function wrapper(this: unknown, ctx: Context, next: Next): unknown {
    const scope = currentScope();
    if (!scope || (scope.record.ctx !== ctx && scope.record !== findRecord(ctx))) {
      // An app that is not extended may use the same router.
      const record = findRecord(ctx);
      return record ? resume(record, wrapper.bind(this, ctx, next)) : fn.call(this, ctx, next);
    }

    const { record } = scope;
    // Fast path: the first middleware has the arrival context, and a handler has no `next` to lose.
    if (record.middlewareScope && takesNext) record.middlewareContext = captureContext();
    record.innerScopes = undefined;
    record.middlewareScope = scope;
    if (!record.tracker.hasTrackedWorkOrTransaction()) return fn.call(this, ctx, next);
    // Distinguish this middleware's code from the background work of earlier middleware.
    record.middlewareScope = deriveScope(scope, { middleware: fn });
    return runInScope(record.middlewareScope, fn.bind(this, ctx, next));
  };
}

function wrapInPlace(middleware: AnyMiddleware[]): void {
  middleware.forEach((fn, index) => Reflect.set(middleware, index, wrapMiddleware(fn)));
}

/** Calls `middleware` in the context in which the request's previous middleware started. */
async function resume(record: RequestRecord, middleware: () => unknown): Promise<unknown> {
  const scope = record.middlewareScope ?? record;
  const context = record.middlewareContext ?? record.arrivalContext!;
  // `openInnerScope` may be on the call stack, and adds its scope only when the stack unwinds.
  await Promise.resolve();
  if (await record.innerScopes?.isOpen(scope)) {
    throw new Error(
      "next() was called outside its request's async context, while the middleware had a " +
        'database.run() or a withState() open. The later middleware would have escaped it. Pass ' +
        'AsyncLocalStorage.bind(next) to the queue or the callback, instead of next.',
    );
  }
  return context.runInAsyncScope(() => runInScope(scope, middleware));
}
