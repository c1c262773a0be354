// A queue or a callback API can call `next` in the async context of another request, or of none.
// All later middleware would then run as another user. So we wrap each middleware, and give it a
// `next` that returns to the context in which that middleware started.
import type { Context, Next } from 'koa';
import { captureContext } from '../context/other-libraries';
import { deriveScope, type Scope } from '../context/scope';
import { currentScope, isCurrentRequest, runInScope } from '../context/storage';
import { findRecord } from '../request/record';
import { shared } from '../shared';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- accepts any state and context
export type AnyMiddleware = (ctx: any, next: Next) => unknown;

/** `@koa/router` has these public members on the result of `routes()`. */
type RouterMiddleware = AnyMiddleware & { router?: { stack?: { stack?: AnyMiddleware[] }[] } };

const wrappers = shared('middlewareWrappers', () => new WeakSet<AnyMiddleware>());

/** Returns a function that wraps the app's middleware in place, whenever that list has changed. */
export function watchMiddleware(): (middleware: AnyMiddleware[]) => void {
  let wrapped: AnyMiddleware[] = [];
  return (middleware) => {
    if (middleware.every((fn, index) => fn === wrapped[index])) return;
    wrapInPlace(middleware);
    wrapped = [...middleware];
  };
}

export function wrapMiddleware(fn: RouterMiddleware): AnyMiddleware {
  // `koa-compose` has its own error for anything but a function.
  if (typeof fn !== 'function' || wrappers.has(fn)) return fn;
  const { router } = fn;
  let wrappedRoutes = 0;

  function wrapper(this: unknown, ctx: Context, next: Next): unknown {
    while (router?.stack && wrappedRoutes < router.stack.length) {
      wrapInPlace(router.stack[wrappedRoutes]?.stack ?? []);
      wrappedRoutes++;
    }
    const scope = currentScope();
    // An app that is not extended may use the same router.
    const isOwnRequest = scope && (scope.record.ctx === ctx || scope.record === findRecord(ctx));
    if (!isOwnRequest || !next) return fn.call(this, ctx, next);
    if (!scope.record.tracker.hasTrackedWorkOrTransaction()) {
      return callWithBoundNext.call(this, fn, scope, ctx, next);
    }
    // Tell this middleware's code from the background work that earlier middleware has started.
    const ownScope = deriveScope(scope, { middleware: fn });
    return runInScope(ownScope, callWithBoundNext.bind(this, fn, ownScope, ctx, next));
  }
  wrappers.add(wrapper);
  // Tracing libraries read the name of a middleware, and members such as `_name` and `router`.
  Object.defineProperty(wrapper, 'name', { value: fn.name });
  return Object.setPrototypeOf(wrapper, fn) as AnyMiddleware;
}

function wrapInPlace(middleware: AnyMiddleware[]): void {
  middleware.forEach((fn, index) => Reflect.set(middleware, index, wrapMiddleware(fn)));
}

function callWithBoundNext(
  this: unknown,
  fn: AnyMiddleware,
  scope: Scope,
  ctx: Context,
  next: Next,
): unknown {
  const { record } = scope;
  // Fast path: the first middleware starts in the context that was captured just before it.
  const context =
    record.hasStartedMiddleware || scope !== record ? captureContext() : record.arrivalContext!;
  record.hasStartedMiddleware = true;
  const scopesBefore = record.innerScopes?.count ?? 0;
  return fn.call(this, ctx, () => {
    if (isCurrentRequest(record)) return next();
    return expectNoOpenScope(scope, scopesBefore).then(() => context.runInAsyncScope(next));
  });
}

async function expectNoOpenScope(scope: Scope, scopesBefore: number): Promise<void> {
  // An inner scope is noted only once its callback has returned.
  await Promise.resolve();
  if (!(await scope.record.innerScopes?.isOpen(scope, scopesBefore))) return;
  throw new Error(
    "next() was called outside its request's async context, while the middleware had a " +
      'database.run() or a withState() open. The later middleware would have escaped it. Pass ' +
      'AsyncLocalStorage.bind(next) to the queue or the callback, instead of next.',
  );
}
