import type { Context, Request } from 'koa';
import type { Preferences } from '../headers/accept/negotiate';
import type { Trust } from '../headers/forwarding/trust';

/** An app's options, checked and ready for use. */
export interface Settings extends Preferences {
  readonly trust: Trust | undefined;
  /** In lower case; `undefined` follows `app.proxyIpHeader`. */
  readonly protocolHeader: string | false | undefined;
  readonly hostHeader: string | false | undefined;
  readonly vary: boolean;
  readonly endTimeout: number | undefined;
  /** In lower case. */
  readonly idHeaders: readonly string[];
  readonly idResponseHeader: string | undefined;
  readonly generateId: (ctx: Context) => string;
}

/** The key of the settings on `app.request`, where each request inherits them. */
export const SETTINGS = Symbol.for('koa-ambient.settings');

/** The key of the prototype that holds the getters which ours replace. */
export const KOA_REQUEST = Symbol('koaRequest');

/** What `this` is in the getters. */
export interface ExtendedRequest extends Request {
  [SETTINGS]: Settings;
  [KOA_REQUEST]: object;
}

/** A header by its lower-case name, as text whatever middleware assigned to it. */
export function readHeader(request: Request, name: string): string | undefined {
  const value = request.req.headers[name];
  return typeof value === 'string' ? value : value?.toString();
}
