import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import type { Context } from 'koa';
import type { CtxCallback } from './app-types';
import { expectFunction, expectOptions, invalid } from './errors';
import { isToken } from './headers/syntax';
import { parseSubnets, type Subnet, type Trust, trustSubnets } from './headers/forwarding/trust';
import type { Settings } from './request/settings';

export interface ExtendOptions<Ctx = Context> {
  /**
   * The proxies that are believed when `app.proxy` is on: addresses, ranges, `loopback`,
   * `linklocal`, `uniquelocal`, `unix`, or a function with hop 0 the socket. Default: every hop.
   */
  trustProxy?: string | readonly string[] | ((address: string, hop: number) => boolean) | undefined;
  /** The header to believe for `protocol`, or `false` for none. Default `X-Forwarded-Proto`. */
  protocolHeader?: string | false | undefined;
  /** The header to believe for `host`, or `false` for none. Default `X-Forwarded-Host`. */
  hostHeader?: string | false | undefined;
  /** The server's order among encodings that the client weighs equally. */
  preferredEncodings?: readonly string[] | undefined;
  /** Whether each `accepts*` call adds its header to the response's `Vary`. Default `false`. */
  vary?: boolean | undefined;
  /** Whether answers are remembered between requests. Default `true`. */
  cache?: boolean | undefined;
  /**
   * Ends a request this many milliseconds after its response has closed, although middleware or
   * work is pending. Default: `Infinity`.
   */
  endTimeout?: number | undefined;
  requestId?:
    | {
        /** Where a request may bring its id. Default `X-Request-Id`. */
        header?: string | readonly string[] | false | undefined;
        /** The header that sends the id back; `true` is `X-Request-Id`. Default `false`. */
        responseHeader?: string | boolean | undefined;
        /** Makes the id of a request that brings none. Default: a UUID. */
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
/** Node fires a longer timer at once. */
const MAX_DELAY_MS = 2 ** 31 - 1;

export const DEFAULTS: Settings = {
  trust: undefined,
  protocolHeader: undefined,
  hostHeader: undefined,
  preferredEncodings: undefined,
  vary: false,
  cache: true,
  endTimeout: undefined,
  idHeaders: [ID_HEADER.toLowerCase()],
  idResponseHeader: undefined,
  generateId: () => randomUUID(),
};

/** Checks `options` and lays them over `base`. An option that is `undefined` is not given. */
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
  if (preferredEncodings !== undefined) settings.preferredEncodings = toOrder(preferredEncodings);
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
  if (typeof value === 'function') return (address, hop) => value(address, hop);
  const items = [value]
    .flat()
    .flatMap((item) => (typeof item === 'string' && item.match(/[^\s,]+/g)) || item);
  return trustSubnets(items.flatMap(toSubnets));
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
      `pass (address, hop) => hop < ${Number(item)}; app.maxIpsCount limits only addresses. ${fix}`;
  }
  throw invalid(CALLER, 'trustProxy', item, fix);
}

function toForwardingHeader(name: string, value: unknown): string | false {
  if (value === false) return value;
  if (typeof value === 'string' && isToken(value)) return value.toLowerCase();
  throw invalid(CALLER, name, value, 'Pass a header name, or false to believe none.');
}

function toOrder(value: unknown): string[] {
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
