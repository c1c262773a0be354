import type { Context, Request } from 'koa';
import type { Preferences } from '../headers/accept/negotiate';
import type { Trust } from '../headers/forwarding/trust';

/** An app's options, validated and normalized. */
export interface Settings extends Preferences {
  /** The `trustProxy` option. Without it, `trustOf` chooses a default. */
  readonly trust: Trust | undefined;
  /**
   * A header name in lower case, or `false` to read no header. `undefined` means `Forwarded` if
   * that is the `app.proxyIpHeader`, and otherwise `X-Forwarded-Proto`.
   */
  readonly protocolHeader: string | false | undefined;
  /** Like `protocolHeader`, but without `Forwarded`, `undefined` reads no header. */
  readonly hostHeader: string | false | undefined;
  /** `undefined` means `true`, but causes no warning if the app has its own `accept` getter. */
  readonly vary: boolean | undefined;
  readonly endTimeout: number | undefined;
  /** The headers that may carry a request id, in lower case. */
  readonly idHeaders: readonly string[];
  readonly idResponseHeader: string | undefined;
  readonly generateId: (ctx: Context) => string;
}

/**
 * The key of the settings on `app.request`, from which each request inherits them.
 */
export const SETTINGS = Symbol.for('koa-ambient:settings');

/** The key of the prototype of `app.request`, which holds Koa's original getters. */
export const KOA_REQUEST = Symbol.for('koa-ambient:koaRequest');

/** What `this` is in the getters. */
export interface ExtendedRequest extends Request {
  [SETTINGS]: Settings;
  [KOA_REQUEST]: object;
}

/**
 * Reads a header by its lower-case name. The value is converted to a string, because middleware may
 * have assigned an array or a number.
 */
export function readHeader(request: Request, name: string): string | undefined {
  const value = request.req.headers[name];
  return typeof value === 'string' ? value : value?.toString();
}

/**
 * Creates a substitute request to call one of Koa's own members on. `Object.create(request)` would
 * be simpler, but V8 takes microseconds to turn each new request into a prototype.
 */
export function createView(request: ExtendedRequest, req = request.req): Request {
  const view = Object.create(request[KOA_REQUEST]) as Request;
  view.app = request.app;
  view.ctx = request.ctx;
  view.req = req;
  return view;
}
