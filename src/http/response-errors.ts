// Finds the error that made a response fail, and closes a failed response that Koa leaves open.
import type { ServerResponse } from 'node:http';
import type { Readable, Writable } from 'node:stream';
import type { Context } from 'koa';
import { nextTurn } from '../next-turn';
import { defineMethod } from '../properties';
import { shared } from '../shared';
import { isStream } from './streamed-bodies';

/** Koa would report this error, after the one that made us close the response. */
const CUT_OFF = shared('cutOff', () => new Error('The response has failed'));

/** The error of a body stream that failed by itself, and not because the client disconnected. */
export function findBodyError({ body, res }: Context, pipedSource: Readable | undefined): unknown {
  const error =
    (isStream(body) && body.errored) ||
    pipedSource?.errored ||
    // A pipelined response has no socket yet. Node 24 sets its `errored` on a client disconnect.
    (res.socket && res.errored);
  return error && !isPrematureClose(error) ? error : undefined;
}

/** Whether `source` has a reader, while `body` is waiting for more input. */
export function isStillPiped(source: Readable, body: unknown): body is Writable {
  return Boolean((body as Writable | null)?.writable) && source.listenerCount('data') > 0;
}

/**
 * Once the headers have been sent, Koa cannot answer an error, and the client would wait forever.
 * This waits for a turn, so that an `error` listener on the app can still end the response itself.
 */
export function closeFailedResponse(ctx: Context): void {
  const res = ctx.res as ServerResponse & { stream?: unknown };
  if (!res.headersSent) return;
  void nextTurn().then(() => {
    // Without an error, an HTTP/2 client would take the response for a complete one. A mock may
    // have no `destroy`.
    if (!res.writableEnded) res.destroy?.(res.stream ? CUT_OFF : undefined);
  });
}

/**
 * Calls `listener` with each error that is passed to `ctx.onerror`. In two cases, that call is the
 * only sign of a failure: when a subclass of Koa sends the response itself, and when Koa 2 answers
 * a failed stream with a complete 500 response.
 */
export function onResponseError(ctx: Context, listener: (error: unknown) => void): void {
  const { onerror } = ctx as { onerror: (this: Context, ...args: unknown[]) => unknown };
  let lastError: unknown;
  // On a sealed `ctx`, this does nothing. `findBodyError` still finds the error of a stream.
  defineMethod(ctx, 'onerror', function (this: Context, ...args: unknown[]) {
    const [error] = args;
    // Koa also calls `onerror` without an error, when the response has finished.
    if (!error) return onerror.apply(this, args);
    // Koa 3 hears of a failed stream twice: from the stream, and from the connection.
    if (error === lastError || error === CUT_OFF) return undefined;
    lastError = error;
    listener(error);
    return onerror.apply(this, args);
  });
}

function isPrematureClose(error: NodeJS.ErrnoException): boolean {
  return error.code === 'ERR_STREAM_PREMATURE_CLOSE';
}
