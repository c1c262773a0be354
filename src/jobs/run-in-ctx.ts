import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import Koa from 'koa';
import {
  expectApp,
  expectFunction,
  expectObject,
  expectOptions,
  expectRecord,
  invalid,
} from '../errors';
import { extend, isExtended } from '../extend';
import { addMembers } from '../getters/members';
import { SETTINGS } from '../getters/settings';
import { isToken } from '../headers/syntax';
import { guardAppListeners } from '../http/listeners/app';
import { peerOf, setPeer } from '../http/peer';
import { DEFAULTS } from '../options';
import { shared } from '../shared';
import type { AnyKoa, AppCtx, KoaLike } from '../types';
import { runInGivenCtx } from './given-ctx';
import { blankRequest, createJobContext, runJob } from './job';

/** The `State` in `new Koa<State>()`, or `never` for an app with no state type. */
type OwnState<App> =
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- accepts any context
  App extends Koa<infer State, any> ? (unknown extends State ? never : Partial<State>) : never;

/** The first argument of `runInCtx`. It describes a new `ctx`, or gives one that exists. */
export interface CtxInit<App extends KoaLike = AnyKoa> {
  /** An existing `ctx`, or a mock of one. It cannot be combined with any other option. */
  ctx?: object | undefined;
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
  /** Request headers, as an object, a `Headers` or a `Map`. They override those of `req`. */
  headers?: IncomingHttpHeaders | Iterable<readonly [string, string | string[]]> | undefined;
  /** The path and query string, such as `'/orders?page=2'`. Default: that of `req`, or `'/'`. */
  url?: string | undefined;
  /** The request method. Default: that of `req`, or `'GET'`. */
  method?: string | undefined;
  /** The IP address that the request seems to come from, such as that of a trusted proxy. */
  peer?: string | undefined;
  /**
   * A real request to read from, such as the upgrade request of a WebSocket. If its socket may
   * close before the job starts, read `req.socket.remoteAddress` first, so that Node remembers it.
   */
  req?: IncomingMessage | undefined;
  /**
   * The value of `ctx.signal`. If it is aborted, the job's `onEnd` callbacks get `aborted: true`.
   */
  signal?: AbortSignal | undefined;
}

const CALLER = 'runInCtx()';
const NEW_CTX_OPTIONS = [
  'app',
  'state',
  'requestId',
  'headers',
  'url',
  'method',
  'peer',
  'req',
  'signal',
] as const;

/**
 * Runs `fn` with an existing `ctx` as the current one, and resolves or rejects as `fn` does.
 *
 * If `ctx` belongs to a request or to a running job, `fn` runs in that request or job. Any other
 * `ctx`, such as a mock, gets a job of its own, and the result then waits for that job's clean-up.
 *
 * @example
 * const ctx = { state: { user: 'ann' } };
 * await runInCtx({ ctx }, deleteExpired);
 */
export function runInCtx<T, Ctx extends object>(
  init: { ctx: Ctx },
  fn: (ctx: Ctx) => T,
): Promise<Awaited<T>>;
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
export function runInCtx<T, App extends KoaLike = AnyKoa>(
  init: CtxInit<App>,
  fn: (ctx: AppCtx<App>) => T,
): Promise<Awaited<T>>;
export async function runInCtx(
  init: CtxInit<KoaLike>,
  fn: (ctx: Koa.Context) => unknown,
): Promise<unknown> {
  checkInit(init);
  expectFunction(CALLER, 'fn', fn);
  if (init.ctx) return await runInGivenCtx(init.ctx as Koa.Context, fn);
  return await runJob(createContext(init), fn, init.signal);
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
  return shared('defaultApp', () => extend(new Koa()));
}

function createRequest({ req, headers, url, method, peer }: CtxInit<KoaLike>): IncomingMessage {
  const members = {
    headers: { ...req?.headers, ...lowerCaseNames(headers) },
    url: url ?? req?.url ?? '/',
    method: method?.toUpperCase() ?? req?.method ?? 'GET',
  };
  if (!req) return Object.assign(blankRequest(peer), members);
  // Store the socket's address now. It can no longer be read once the socket has closed.
  peerOf(req);
  if (!headers && !url && !method && !peer) return req;

  // Many jobs may share one `req`, so do not change it.
  const derived = Object.create(req, Object.getOwnPropertyDescriptors(members)) as typeof req;
  if (peer) setPeer(derived, peer);
  return derived;
}

function lowerCaseNames(headers: CtxInit['headers'] = {}): IncomingHttpHeaders {
  const entries = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  return Object.fromEntries(entries.map(([name, value]) => [name.toLowerCase(), value]));
}

function checkInit(init: CtxInit<KoaLike>): void {
  expectOptions(CALLER, 'init', init, ['ctx', ...NEW_CTX_OPTIONS]);
  const { ctx, app, requestId, url, method, peer } = init;
  if (app !== undefined) expectApp(CALLER, app);
  for (const name of ['ctx', 'headers', 'req', 'signal'] as const) {
    if (init[name] !== undefined) expectObject(CALLER, name, init[name]);
  }
  if (init.state !== undefined) expectRecord(CALLER, 'state', init.state);
  if (requestId !== undefined && typeof requestId !== 'string') {
    throw invalid(CALLER, 'requestId', requestId, 'Pass a string.');
  }
  if (url !== undefined && (typeof url !== 'string' || !/^(\/|https?:\/\/)/i.test(url))) {
    throw invalid(CALLER, 'url', url, "Pass a string such as '/orders?page=2'.");
  }
  if (method !== undefined && (typeof method !== 'string' || !isToken(method))) {
    throw invalid(CALLER, 'method', method, "Pass a method such as 'POST'.");
  }
  if (peer !== undefined && (typeof peer !== 'string' || !isIP(peer))) {
    throw invalid(CALLER, 'peer', peer, "Pass an IP address, such as '10.0.0.1'.");
  }
  const conflict = ctx && NEW_CTX_OPTIONS.find((name) => init[name] !== undefined);
  if (conflict) {
    const fix = `That option describes a new ctx, so pass either ctx or ${conflict}.`;
    throw invalid(CALLER, `with ctx, ${conflict}`, init[conflict], fix);
  }
}
