import type { Context } from 'koa';
import type { Hook } from './end';
import type { Creation } from './per-request';
import type { Branch } from './state';
import type { Scope } from './storage';

const LIFE = Symbol.for('koa-ambient.life');

/**
 * All that is known of one request or job, and its outermost scope. The optional parts are made
 * when something asks.
 *
 * A class, because V8 may move an object literal's allocation to the old generation, from where
 * each finished request would be kept alive until a full collection.
 */
export class Life implements Scope {
  readonly life: Life = this;
  readonly startedAt = Date.now();
  /** Whether the middleware has settled. */
  settled = false;
  /** What the middleware threw, or what made the body fail. */
  error: unknown;
  /** Whether the response has closed. */
  closed = false;
  /** Whether the whole response was handed to the network. */
  delivered = false;
  /** For a response that may never emit `close`: starts to watch for it in another way. */
  watch?: () => void;
  controller?: AbortController;
  hooks?: Hook[];
  /** The `perRequest` values, by their handle. */
  values?: Map<object, Creation>;
  /** The request's own state, outside every `withState`. */
  trunk?: Branch;

  constructor(readonly ctx: Context) {
    ctx[LIFE] = this;
  }
}

/** The record of a `ctx` that an extended app or `runInCtx` handles. */
export function lifeOf(ctx: Context): Life | undefined {
  return ctx[LIFE] as Life | undefined;
}
