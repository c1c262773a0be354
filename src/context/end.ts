import { type Readable, Stream } from 'node:stream';
import { inspect, types } from 'node:util';
import type { Context } from 'koa';
import { expectFunction } from '../errors';
import type { Life } from './life';
import { requireScope, runIn, type Scope } from './storage';

/** How a request ended. */
export interface Outcome {
  /** What the middleware threw and none caught, or what made the body fail; else `undefined`. */
  error: unknown;
  /** Whether the connection closed before the response was complete. */
  aborted: boolean;
}

/** Never rejects. */
export type Hook = () => Promise<void>;

/**
 * Runs `fn` once the middleware has settled and the response has closed. Hooks run last in, first
 * out, each awaited.
 *
 * @example
 * onEnd(({ error, aborted }) => log.info({ error, aborted }, 'done'));
 */
export function onEnd(fn: (outcome: Outcome) => unknown): void {
  expectFunction('onEnd()', 'fn', fn);
  const scope = requireScope('onEnd()');
  addHook(scope.life, () => cleanUp(scope, fn));
}

export function addHook(life: Life, hook: Hook): void {
  if (!hasEnded(life)) {
    (life.hooks ??= []).push(hook);
    return;
  }
  const running = hook();
  // If the earlier hooks are not through yet, they wait for this one.
  life.hooks?.push(() => running);
}

/** Runs a step of the clean-up in its request's context, and reports its failure. */
export function cleanUp(
  { life, branch }: Scope,
  step: (outcome: Outcome) => unknown,
): Promise<void> {
  return runIn({ life, branch, cleaningUp: true }, async () => {
    try {
      await step({ error: life.error, aborted: !life.delivered });
    } catch (error) {
      void report(life.ctx.app, error, life.ctx);
    }
  });
}

/** Async, so that an `error` listener that throws is an unhandled rejection, as it is in Koa. */
// eslint-disable-next-line @typescript-eslint/require-await
export async function report(app: Context['app'], thrown: unknown, ctx?: Context): Promise<void> {
  const isError = types.isNativeError(thrown) || thrown instanceof Error;
  const error = isError ? thrown : new Error(`non-error thrown: ${inspect(thrown)}`);
  if (app.listenerCount('error') > 0) app.emit('error', error, ctx);
  else app.onerror(error);
}

export function hasEnded(life: Life): boolean {
  watchClose(life);
  return life.settled && life.closed;
}

export function markSettled(life: Life): void {
  life.settled = true;
  if (life.closed && life.hooks) void runHooks(life);
}

export function markClosed(life: Life): void {
  if (life.closed) return;
  // Koa 2 answers a body that fails early with a whole 500, so a delivered response counts too.
  if (life.hooks || !life.delivered) life.error ??= bodyError(life.ctx);
  if (!life.delivered) runIn(life, () => life.controller?.abort());
  life.closed = true;
  if (life.settled && life.hooks) void runHooks(life);
}

export async function runHooks(life: Life): Promise<void> {
  for (let hook; (hook = life.hooks?.pop());) await hook();
  life.hooks = undefined;
}

/** Starts to watch a response that may close in silence, now that its close matters. */
export function watchClose(life: Life): void {
  const { watch } = life;
  if (!watch || life.closed) return;
  life.watch = undefined;
  watch();
}

/** The error of a streamed body that failed by itself, not because the client left. */
function bodyError({ body, res }: Context): unknown {
  // A web stream's error shows only on `res`. Node 24 puts one on a pipelined `res` at a hang-up.
  const error =
    (body instanceof Stream && (body as Readable).errored) || (res.socket && res.errored);
  if (!error) return undefined;
  return (error as NodeJS.ErrnoException).code === 'ERR_STREAM_PREMATURE_CLOSE' ? undefined : error;
}
