import { AsyncLocalStorage } from 'node:async_hooks';
import type { Context } from 'koa';

/**
 * With its `asyncLocalStorage` option, Koa has a storage of its own behind `app.currentContext`.
 * This runs `fn` with `ctx` in that storage, so that it agrees with ours.
 */
export function withKoaCtx<T>(app: Context['app'] | undefined, ctx: unknown, fn: () => T): T {
  const storage = app?.ctxStorage;
  // A deep mock of a `ctx` has every property, and its `run` would never call `fn`.
  return storage && storage instanceof AsyncLocalStorage ? storage.run(ctx as Context, fn) : fn();
}
