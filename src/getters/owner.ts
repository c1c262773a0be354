// Other libraries derive objects from `ctx` and `ctx.request`, as koa-passport does, or replace
// `ctx.request`, as GraphQL Yoga does. A value belongs to the request, whichever object is asked.
import type { Context, Request } from 'koa';
import { findRecord } from '../request/record';
import { shared } from '../shared';

const CACHE = Symbol.for('koa-ambient:cache');
/** An app may seal its `ctx`, which then cannot take the key `CACHE`. */
const cachesOfSealed = shared('cachesOfSealed', () => new WeakMap<object, RequestCache>());

/** The values that are computed once for each request. */
class RequestCache {
  ip?: string;
  generatedId?: string;
  startedAt?: number;
  signal?: AbortSignal;

  constructor(readonly owner: object) {}
}

/** Returns the cache that `request` shares with every other object of the same request. */
export function cacheOf(request: Request): RequestCache {
  // A mock of a request may have no `ctx`.
  const owner: { [CACHE]?: RequestCache } = request.ctx
    ? ownerOf(request.ctx)
    : (request as object);
  // A sub-request inherits the cache of its parent, but needs its own.
  if (owner[CACHE]?.owner === owner) return owner[CACHE];
  const cache = new RequestCache(owner);
  try {
    owner[CACHE] = cache;
  } catch {
    if (!cachesOfSealed.has(owner)) cachesOfSealed.set(owner, cache);
    return cachesOfSealed.get(owner)!;
  }
  return cache;
}

/**
 * Returns `request` as `ctx` sees it. A sub-request made with `Object.create(ctx)` shares the
 * `request` object of its parent, whose getters would answer for the parent.
 */
export function seenFrom<R extends Request>(ctx: Context, request: R): R {
  if (!request.ctx || findRecord(request.ctx) === findRecord(ctx)) return request;
  return Object.create(request, { ctx: { value: ctx } }) as R;
}

/** The `ctx` that `handleRequest` was given. Until that call, it is `ctx` itself. */
function ownerOf(ctx: Context): Context {
  return findRecord(ctx)?.ctx ?? ctx;
}
