// Only the `run` method of the storage is safe. On Node 20, `enterWith` leaks into the next request
// on a keep-alive connection, and a nested `run` undoes `exit`.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Context } from 'koa';
import type { RequestRecord } from '../request/record';
import { shared } from '../shared';
import type { Started } from '../types';
import type { AnyScope, Scope } from './scope';

const storage = shared('storage', () => new AsyncLocalStorage<AnyScope | undefined>());

const EMPTY_SCOPE: AnyScope = {};

/** The current scope, if it is in a request or job. */
export function currentScope(): Scope | undefined {
  const scope = storage.getStore();
  return scope?.record ? scope : undefined;
}

/** The current scope, for code that also works with no request. */
export function currentAnyScope(): AnyScope {
  return storage.getStore() ?? EMPTY_SCOPE;
}

/** Whether the calling code runs in the request that `record` describes. */
export function isCurrentRequest(record: RequestRecord): boolean {
  return storage.getStore()?.record === record;
}

/** Runs `fn` in `scope`. It leaves Koa's own storage alone, so use it within one request. */
export function runInScope<T>(scope: AnyScope | undefined, fn: () => T): T {
  return storage.run(scope, fn);
}

/**
 * Like `runInScope`, for a user's callback. That may return a lazy thenable, such as a query
 * builder, which does nothing until its `then` is called. This calls `then` inside the scope.
 */
export function startInScope<T>(scope: AnyScope | undefined, fn: () => T): Started<T> {
  return runInScope(scope, () => {
    const result = fn();
    if (!isThenable(result) || result.then === Promise.prototype.then) return result;
    return new Promise((resolve, reject) => {
      result.then(resolve, reject);
    });
  }) as Started<T>;
}

/** Runs `fn` in `scope` when the caller may be outside that request. It sets Koa's storage too. */
export function enterRequest<T>(scope: Scope, fn: () => T): T {
  const { ctx } = scope.record;
  return withKoaCtx(ctx.app, ctx, () => runInScope(scope, fn));
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

/**
 * With its `asyncLocalStorage` option, Koa has a storage of its own behind `app.currentContext`.
 * This runs `fn` with `ctx` in that storage, so that it agrees with ours.
 */
export function withKoaCtx<T>(app: Context['app'] | undefined, ctx: unknown, fn: () => T): T {
  const storage = app?.ctxStorage;
  // A deep mock of a `ctx` has every property, and its `run` would never call `fn`.
  return storage && storage instanceof AsyncLocalStorage ? storage.run(ctx as Context, fn) : fn();
}
