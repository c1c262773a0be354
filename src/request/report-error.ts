import { inspect, types } from 'node:util';
import type Koa from 'koa';
import { runInArrivalContext } from '../context/other-libraries';
import { deriveScope, type Scope } from '../context/scope';

/**
 * An `error` listener can cause another error, for example by using a value whose `dispose` fails.
 * The listeners get that error too. If they cause yet another, it is only logged, to end the loop.
 */
const MAX_ERROR_DEPTH = 2;

/**
 * Sends an error that no caller can catch to the app's `error` event. The listeners run outside
 * every transaction, with other libraries' async context as it was when the request arrived.
 */
export function reportError(scope: Scope, thrown: unknown): void {
  const { ctx } = scope.record;
  if ((scope.cleanupCall?.errorDepth ?? 0) >= MAX_ERROR_DEPTH) {
    printError(ctx, thrown);
    return;
  }
  const outside = deriveScope(scope, { transaction: undefined });
  void runInArrivalContext(outside, () => emitAppError(ctx, thrown));
}

/**
 * Emits `thrown` on the app's `error` event. This function is async so that a listener that throws
 * causes an unhandled rejection, as it does in Koa, and does not interrupt our caller.
 */
// eslint-disable-next-line @typescript-eslint/require-await
export async function emitAppError(ctx: Koa.Context, thrown: unknown): Promise<void> {
  const { app } = ctx;
  // Koa adds its default listener in `app.callback()`, which an app that only runs jobs never
  // calls.
  if (app?.listenerCount?.('error') > 0) app.emit('error', toError(thrown), ctx);
  else printError(ctx, thrown);
}

/** Logs an error as the app does. The mock that a test gives to `runInCtx` may have no app. */
export function printError({ app }: Koa.Context, thrown: unknown): void {
  if (app?.onerror) app.onerror(toError(thrown));
  else console.error(toError(thrown));
}

function toError(thrown: unknown): Error {
  const isError = types.isNativeError(thrown) || thrown instanceof Error;
  return isError ? thrown : new Error(`non-error thrown: ${inspect(thrown)}`);
}
