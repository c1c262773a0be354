import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import type { Context } from 'koa';
import { expectFunction, expectOptions, invalid } from './errors';
import type { Settings } from './getters/settings';
import { parseSubnets, type Subnet, type Trust, trustSubnets } from './headers/forwarding/trust';
import { isToken } from './headers/syntax';
import type { CtxCallback } from './types';

/** The options of `extend`. An option that is `undefined` keeps its previous value. */
export interface ExtendOptions<Ctx = Context> {
  /**
   * The proxies whose forwarding headers are trusted when `app.proxy` is on. Pass addresses, CIDR
   * ranges or the names `loopback`, `linklocal`, `uniquelocal` and `unix`. You can also pass a
   * function. Its `hop` is 0 for the socket's address, 1 for the proxy before that, and so on.
   *
   * Default: private addresses and Unix sockets, or as many proxies as `app.maxIpsCount` says.
   */
  trustProxy?: string | readonly string[] | ((address: string, hop: number) => boolean) | undefined;
  /**
   * The header in which a trusted proxy sends the protocol, or `false` to read no header.
   * Default: `X-Forwarded-Proto`, or `Forwarded` if that is the app's `proxyIpHeader`.
   */
  protocolHeader?: string | false | undefined;
  /**
   * The header in which a trusted proxy sends the host, or `false` to read only `Host`.
   * Default: `false`, or `Forwarded` if that is the app's `proxyIpHeader`.
   */
  hostHeader?: string | false | undefined;
  /**
   * Decides between encodings to which the client gives the same weight, such as `['br', 'gzip']`.
   * Default: the order in the client's header.
   */
  preferredEncodings?: readonly string[] | undefined;
  /** Whether `accepts*` and `xhr` add their header to the response's `Vary`. Default: `true`. */
  vary?: boolean | undefined;
  /**
   * Whether parsed `Accept*` and `Content-Type` headers are cached between requests. The results
   * are the same either way. Default: `true`.
   */
  cache?: boolean | undefined;
  /**
   * How many milliseconds a request's middleware and background work may go on after its response
   * has closed. The request is then ended by force: its transactions are rolled back, its clean-up
   * runs, and the app's `error` event gets an `ERR_END_TIMEOUT` error. Default: `Infinity`.
   */
  endTimeout?: number | undefined;
  /** Where `ctx.requestId` comes from, and whether it is sent back. */
  requestId?:
    | {
        /** The headers in which your own proxy sends the id. Default: `false`, for none. */
        header?: string | readonly string[] | false | undefined;
        /** The response header for the id. `true` means `X-Request-Id`. Default: `false`. */
        responseHeader?: string | boolean | undefined;
        /**
         * Creates the id of a request that has none. If it throws, the error goes to the app's
         * `error` event, and the id is a UUID. Default: a random UUID.
         */
        generate?: CtxCallback<string, Ctx> | undefined;
      }
    | undefined;
}

const CALLER = 'extend()';
const OPTIONS = [
  'trustProxy',
  'protocolHeader',
  'hostHeader',
  'preferredEncodings',
  'vary',
  'cache',
  'endTimeout',
  'requestId',
];
const ID_OPTIONS = ['header', 'responseHeader', 'generate'];
const ID_HEADER = 'X-Request-Id';
/**
 * The longest delay that `setTimeout` supports. With a longer one, Node fires the timer at once.
 */
const MAX_DELAY_MS = 2 ** 31 - 1;

export const DEFAULTS: Settings = {
  trust: undefined,
  protocolHeader: undefined,
  hostHeader: undefined,
  preferredEncodings: undefined,
  vary: undefined,
  cache: true,
  endTimeout: undefined,
  idHeaders: [],
  idResponseHeader: undefined,
  generateId: () => randomUUID(),
};

/** Validates `options`, and returns a copy of `base` with those options applied. */
export function applyOptions(base: Settings, options: ExtendOptions): Settings {
  expectOptions(CALLER, 'options', options, OPTIONS);
  const { trustProxy, preferredEncodings, vary, cache, endTimeout, requestId = {} } = options;
  expectOptions(CALLER, 'requestId', requestId, ID_OPTIONS);
  const { header, responseHeader, generate } = requestId;
  if (generate !== undefined) expectFunction(CALLER, 'requestId.generate', generate);

  const settings = { ...base, generateId: generate ?? base.generateId };
  if (trustProxy !== undefined) settings.trust = toTrust(trustProxy);
  for (const name of ['protocolHeader', 'hostHeader'] as const) {
    if (options[name] !== undefined) settings[name] = toForwardingHeader(name, options[name]);
  }
  if (preferredEncodings !== undefined) {
    settings.preferredEncodings = toEncodingOrder(preferredEncodings);
  }
  if (vary !== undefined) settings.vary = toBoolean('vary', vary);
  if (cache !== undefined) settings.cache = toBoolean('cache', cache);
  if (endTimeout !== undefined) settings.endTimeout = toEndTimeout(endTimeout);
  if (header !== undefined) settings.idHeaders = toIdHeaders(header);
  if (responseHeader !== undefined) settings.idResponseHeader = toResponseHeader(responseHeader);
  return settings;
}

function toTrust(value: NonNullable<ExtendOptions['trustProxy']>): Trust {
  if (types.isAsyncFunction(value)) {
    throw invalid(CALLER, 'trustProxy', value, 'Return a boolean: a promise would trust anyone.');
  }
  // Wrap the user's function, so that it receives only the two documented arguments.
  if (typeof value === 'function') return (address, hop) => value(address, hop);
  return trustSubnets([value].flat().flatMap(splitList).flatMap(toSubnets));
}

/**
 * Splits a string at commas and spaces. Any other value is kept, so that `toSubnets` rejects it.
 */
function splitList(item: unknown): unknown {
  if (typeof item !== 'string') return item;
  return item.match(/[^\s,]+/g) ?? item;
}

function toSubnets(item: unknown): Subnet[] {
  const subnets = typeof item === 'string' ? parseSubnets(item) : [];
  if (subnets.length > 0) return subnets;

  let fix =
    'Name your proxies by address, CIDR range, address/netmask, ' +
    "'loopback', 'linklocal', 'uniquelocal' or 'unix', or pass (address, hop) => boolean.";
  if (typeof item === 'boolean') {
    fix = `The switch is app.proxy. ${fix}`;
  } else if (typeof item === 'number' || (typeof item === 'string' && /^\d+$/.test(item))) {
    fix =
      'A count cannot tell a proxy from a client that reaches the app directly. Where none can, ' +
      `leave trustProxy out and use new Koa({ proxy: true, maxIpsCount: ${Number(item)} }). ${fix}`;
  }
  throw invalid(CALLER, 'trustProxy', item, fix);
}

function toForwardingHeader(name: string, value: unknown): string | false {
  if (value === false) return value;
  if (typeof value === 'string' && isToken(value)) return value.toLowerCase();
  throw invalid(CALLER, name, value, 'Pass a header name, or false to read no header.');
}

function toEncodingOrder(value: unknown): string[] {
  if (isTokenList(value)) return value.map((encoding) => encoding.toLowerCase());
  throw invalid(CALLER, 'preferredEncodings', value, "Pass a list such as ['br', 'gzip'].");
}

function toBoolean(name: string, value: unknown): boolean {
  if (typeof value === 'boolean') return value;
  throw invalid(CALLER, name, value, 'Pass true or false.');
}

function toEndTimeout(value: unknown): number | undefined {
  if (value === Infinity) return undefined;
  if (typeof value === 'number' && value >= 1 && value <= MAX_DELAY_MS) return value;
  const fix = `Pass milliseconds from 1 to ${MAX_DELAY_MS}, or Infinity for no limit.`;
  throw invalid(CALLER, 'endTimeout', value, fix);
}

function toIdHeaders(value: unknown): string[] {
  const names = value === false ? [] : [value].flat();
  if (isTokenList(names)) return names.map((name) => name.toLowerCase());
  throw invalid(CALLER, 'requestId.header', value, 'Pass a header name, a list of them, or false.');
}

function toResponseHeader(value: unknown): string | undefined {
  if (typeof value === 'boolean') return value ? ID_HEADER : undefined;
  if (typeof value === 'string' && isToken(value)) return value;
  throw invalid(CALLER, 'requestId.responseHeader', value, 'Pass a header name, true or false.');
}

function isTokenList(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((item) => typeof item === 'string' && isToken(item));
}
