import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import Koa from 'koa';
import type { AnyKoa, AppCtx, KoaLike } from './app-types';
import { expectApp, expectFunction, expectObject, expectOptions, invalid } from './errors';
import { extend, isExtended } from './extend';
import { blankRequest, createJobContext, runJob } from './lifetime/job';
import { guardAppListeners } from './listeners/app-listeners';
import { addMembers } from './members';
import { DEFAULTS } from './options';
import { peerOf } from './request/peer';
import { SETTINGS } from './request/settings';

/** The `State` in `new Koa<State>()`, or `never` for an app with no state type. */
type OwnState<App> =
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- accepts any context
  App extends Koa<infer State, any> ? (unknown extends State ? never : Partial<State>) : never;

/** The first argument of `runInCtx`. It describes the `ctx` of the job. */
export interface CtxInit<App extends KoaLike = AnyKoa> {
  /**
   * The app whose settings, `app.context` and `error` event the job uses. Default: a new, empty
   * app.
   */
  app?: App | undefined;
  /** The initial `ctx.state`. The job gets a shallow copy. */
  state?: Partial<Koa.DefaultState> | OwnState<App> | undefined;
  /**
   * The value of `ctx.requestId`. Default: taken from the headers or generated, as in a request.
   */
  requestId?: string | undefined;
  /** Request headers. Their names are case-insensitive, and they override the headers of `req`. */
  headers?: IncomingHttpHeaders | undefined;
  /**
   * A real request to read from, such as the upgrade request of a WebSocket. If its socket may close
   * before the job starts, read `req.socket.remoteAddress` first, so that Node remembers it.
   */
  req?: IncomingMessage | undefined;
  /**
   * The value of `ctx.signal`. If it is aborted, the job's `onEnd` callbacks get `aborted: true`.
   */
  signal?: AbortSignal | undefined;
}

const CALLER = 'runInCtx()';
let emptyApp: Koa | undefined;

/**
 * Runs `fn` as a job: with a new Koa `ctx`, but without an HTTP request or any middleware. Use it
 * for scheduled tasks, queue consumers and tests.
 *
 * It resolves or rejects as `fn` does, once the job's background work and clean-up have finished.
 * It rejects with a `TypeError` if `init` has an unknown or invalid property.
 *
 * @example
 * await runInCtx({ state: { user: 'janitor' } }, deleteExpired);
 */
export async function runInCtx<T, App extends KoaLike = AnyKoa>(
  init: CtxInit<App>,
  fn: (ctx: AppCtx<App>) => T,
): Promise<Awaited<T>> {
  checkInit(init);
  expectFunction(CALLER, 'fn', fn);
  return await runJob(createContext(init), fn as (ctx: Koa.Context) => T, init.signal);
}

function createContext(init: CtxInit<KoaLike>): Koa.Context {
  const app = (init.app as AnyKoa | undefined) ?? defaultApp();
  guardAppListeners(app);
  const ctx = createJobContext(app, createRequest(init));
  // Extending the app would also affect its HTTP requests, so add the getters to this `ctx` only.
  if (!isExtended(app)) {
    Object.assign(ctx.request, { [SETTINGS]: DEFAULTS });
    addMembers(ctx.request, ctx);
  }
  // A framework may define `state` as a getter with no setter.
  const isAssigned = Reflect.set(ctx, 'state', { ...init.state });
  if (!isAssigned) Object.assign(ctx.state, init.state);
  if (init.requestId !== undefined) ctx.requestId = init.requestId;
  if (init.signal !== undefined) ctx.signal = init.signal;
  return ctx;
}

function defaultApp(): Koa {
  emptyApp ??= extend(new Koa());
  return emptyApp;
}

function createRequest({ req, headers }: CtxInit<KoaLike>): IncomingMessage {
  // Store the socket's address now. It can no longer be read once the socket has closed.
  if (req) peerOf(req);
  if (!headers) return req ?? blankRequest();
  const merged = { ...req?.headers };
  for (const [name, value] of Object.entries(headers)) merged[name.toLowerCase()] = value;
  if (!req) return Object.assign(blankRequest(), { headers: merged });
  // Many jobs may share one `req`, so do not change its headers.
  return Object.create(req, { headers: { value: merged, writable: true } }) as typeof req;
}

function checkInit(init: CtxInit<KoaLike>): void {
  expectOptions(CALLER, 'init', init, ['app', 'state', 'requestId', 'headers', 'req', 'signal']);
  const { app, requestId } = init;
  if (app !== undefined) expectApp(CALLER, app);
  for (const name of ['state', 'headers', 'req', 'signal'] as const) {
    if (init[name] !== undefined) expectObject(CALLER, name, init[name]);
  }
  if (requestId !== undefined && typeof requestId !== 'string') {
    throw invalid(CALLER, 'requestId', requestId, 'Pass a string.');
  }
}
