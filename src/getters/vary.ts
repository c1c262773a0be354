import type { ServerResponse } from 'node:http';
import type { BaseResponse, Response } from 'koa';
import { appendToVary } from '../headers/vary';
import { beforeHeaders } from '../http/before-headers';
import { type ExtendedRequest, SETTINGS } from './settings';

const NEGOTIATED = Symbol.for('koa-ambient:negotiated');

/** The request headers that the getters have read for one response. */
class Negotiated {
  names = '';

  constructor(readonly useCache: boolean) {}
}

type VaryingResponse = ServerResponse & { [NEGOTIATED]?: Negotiated };

/** Lists the request header `name` in `Vary`, now and again when the headers are written. */
export function varyOn(request: ExtendedRequest, name: string): void {
  const { vary, cache } = request[SETTINGS];
  const res = request.res as VaryingResponse | undefined;
  // The `ctx` of a WebSocket may have no `res`, and a mock may have an empty one.
  if (vary === false || !res?.getHeader || res.headersSent) return;
  if (!res[NEGOTIATED]) {
    res[NEGOTIATED] = new Negotiated(cache);
    beforeHeaders(res, restoreNames);
  }
  res[NEGOTIATED].names = appendToVary(res[NEGOTIATED].names, name, cache);
  addNames(res, name, cache);
}

/** Wraps the `vary` and `remove` methods of an app's responses. */
export function addVaryMembers(response: BaseResponse, request: ExtendedRequest): void {
  const { vary, remove } = response as Record<'vary' | 'remove', (field: unknown) => void>;
  response.remove = function (this: Response, field) {
    const negotiated = (this.res as VaryingResponse | undefined)?.[NEGOTIATED];
    if (negotiated && field?.length === 4 && /^vary$/i.test(field)) negotiated.names = '';
    remove.call(this, field);
  };

  // Koa's own prototype ends the chain. Keep a method that the app or a plugin has put before it.
  const isKoas = Object.getPrototypeOf(Object.getPrototypeOf(response)) === Object.prototype;
  if (!isKoas || Object.hasOwn(response, 'vary')) return;
  // Fast path: CORS and compression call this for each request, and Koa parses `Vary` each time.
  response.vary = function (this: Response, field) {
    if (typeof field !== 'string') vary.call(this, field);
    else if (!this.headerSent) addNames(this.res, field, request[SETTINGS].cache);
  };
}

/** Koa's error handler may have removed the header, or `ctx.set` may have replaced it. */
function restoreNames(res: VaryingResponse): void {
  const { names, useCache } = res[NEGOTIATED]!;
  if (names) addNames(res, names, useCache);
}

function addNames(res: ServerResponse, names: string, useCache: boolean): void {
  const old = res.getHeader('vary') || '';
  const joined = appendToVary(Array.isArray(old) ? old.join(', ') : String(old), names, useCache);
  if (joined !== old) res.setHeader('Vary', joined);
}
