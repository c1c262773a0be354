import type { Context, Request } from 'koa';
import type { Preferences } from '../headers/accept/negotiate';
import type { Trust } from '../headers/forwarding/trust';

/** An app's options, validated and normalized. */
export interface Settings extends Preferences {
  /** The `trustProxy` option. `undefined` means that every hop is trusted. */
  readonly trust: Trust | undefined;
  /**
   * A header name in lower case, or `false` to read no header. `undefined` means `Forwarded` if
   * that is the `app.proxyIpHeader`, and otherwise `X-Forwarded-Proto`.
   */
  readonly protocolHeader: string | false | undefined;
  /** Like `protocolHeader`, with `X-Forwarded-Host` as the usual header. */
  readonly hostHeader: string | false | undefined;
  readonly vary: boolean;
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
