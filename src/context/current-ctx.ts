import type { DefaultContext, DefaultState, ParameterizedContext } from 'koa';
import { codedError } from '../errors';
import type { Started } from '../types';
import type { Scope } from './scope';
import { currentScope, startInScope, withKoaCtx } from './storage';

/**
 * Returns the `ctx` of the current request, or of the current `runInCtx` job. It is the same
 * object that middleware receives.
 *
 * @throws `ERR_NO_CTX` outside a request or job. Where that is normal, use `tryCurrentCtx`.
 * @example
 * const { state, ip } = currentCtx();
 */
export function currentCtx<State = DefaultState, Context = DefaultContext>(): ParameterizedContext<
  State,
  Context
> {
  return requireScope('currentCtx()').record.ctx as ParameterizedContext<State, Context>;
}

/**
 * Returns the `ctx` of the current request or job, or `undefined` outside one. It never throws.
 *
 * @example
 * console.log(tryCurrentCtx()?.requestId, message);
 */
export function tryCurrentCtx<State = DefaultState, Context = DefaultContext>():
  ParameterizedContext<State, Context> | undefined {
  return currentScope()?.record.ctx as ParameterizedContext<State, Context> | undefined;
}

/**
 * Runs `fn` with no current `ctx` and no transaction, and returns its result. Use it to create
 * long-lived timers and connections, which would otherwise keep the request in memory.
 *
 * @example
 * detach(() => setInterval(refreshRates, 60_000));
 */
export function detach<T>(fn: () => T): Started<T> {
  const app = currentScope()?.record.ctx.app;
  return withKoaCtx(app, undefined, () => startInScope(undefined, fn));
}

/** The current scope. `caller` is the public function to name in the error if there is none. */
export function requireScope(caller: string): Scope {
  const scope = currentScope();
  if (!scope) throw noCtxError(caller);
  return scope;
}

export function noCtxError(caller: string): Error {
  return codedError(
    'ERR_NO_CTX',
    `${caller} found no request context. Likely causes:\n` +
      '- The app that listens was not extended: call extend(app) at start-up.\n' +
      '- The code runs at start-up, in a scheduled task, in a test or inside detach(): ' +
      'wrap it in runInCtx({}, fn).\n' +
      '- A pool, queue or emitter ran this callback: wrap it in AsyncLocalStorage.bind(fn).\n' +
      'If it is normal to have no request here, use tryCurrentCtx().',
  );
}
