// Finds the error that made a response fail after its middleware had succeeded.
import type { Readable } from 'node:stream';
import type { Context } from 'koa';
import { isStream } from './streamed-bodies';

/** The error of a body stream that failed by itself, and not because the client disconnected. */
export function findBodyError({ body, res }: Context, pipedSource: Readable | undefined): unknown {
  const error =
    (isStream(body) && body.errored) ||
    pipedSource?.errored ||
    // A pipelined response has no socket yet. Node 24 sets its `errored` on a client disconnect.
    (res.socket && res.errored);
  return error && !isPrematureClose(error) ? error : undefined;
}

/**
 * Calls `listener` with each error that is passed to `ctx.onerror`. In two cases, that call is the
 * only sign of a failure: when a subclass of Koa sends the response itself, and when Koa 2 answers
 * a failed stream with a complete 500 response.
 */
export function onResponseError(ctx: Context, listener: (error: unknown) => void): void {
  const { onerror } = ctx as { onerror: (this: Context, ...args: unknown[]) => unknown };
  // On a sealed `ctx`, this does nothing. `findBodyError` still finds the error of a stream.
  Reflect.defineProperty(ctx, 'onerror', {
    configurable: true,
    writable: true,
    value(this: Context, ...args: unknown[]) {
      // Koa also calls `onerror` without an error, when the response has finished.
      if (args[0]) listener(args[0]);
      return onerror.apply(this, args);
    },
  });
}

function isPrematureClose(error: NodeJS.ErrnoException): boolean {
  return error.code === 'ERR_STREAM_PREMATURE_CLOSE';
}
