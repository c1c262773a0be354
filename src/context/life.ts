import type { Context } from 'koa';
import type { Hook } from './end';
import type { Creation } from './per-request';
import type { Branch } from './state';

/** All that is known of one request or job. The optional parts are made when something asks. */
export interface Life {
  readonly ctx: Context;
  readonly startedAt: number;
  /** Whether the middleware has settled. */
  settled: boolean;
  /** What the middleware, or Koa's writing of the body, threw. */
  error: unknown;
  /** Whether the response has closed. */
  closed: boolean;
  /** Whether the whole response was handed to the network. */
  delivered: boolean;
  /** For a response that may never emit `close`: starts to watch for it in another way. */
  watch?: () => void;
  controller?: AbortController;
  hooks?: Hook[];
  /** The `perRequest` values, by their handle. */
  values?: Map<object, Creation>;
  /** The request's own state, outside every `withState`. */
  trunk?: Branch;
}

const LIFE = Symbol.for('koa-ambient.life');

export function beginLife(ctx: Context): Life {
  return (ctx[LIFE] = {
    ctx,
    startedAt: Date.now(),
    settled: false,
    error: undefined,
    closed: false,
    delivered: false,
  });
}

/** The record of a `ctx` that an extended app or `runInCtx` handles. */
export function lifeOf(ctx: Context): Life | undefined {
  return ctx[LIFE] as Life | undefined;
}
