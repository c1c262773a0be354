// Only the `run` method of the storage is safe. On Node 20, `enterWith` leaks into the next request
// on a keep-alive connection, and a nested `run` undoes `exit`.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { RequestRecord } from '../record/request-record';
import { withKoaCtx } from './koa-storage';
import { shared } from '../shared';
import type { AnyScope, Scope } from './scope';

/**
 * The return type of a callback, except that any thenable becomes a promise. A lazy thenable, such
 * as a query builder, has been started by the time that you get this promise.
 */
export type Started<T> = T extends PromiseLike<unknown> ? Promise<Awaited<T>> : T;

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
