import { randomUUID } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import type { Context } from 'koa';
import { runInRequest } from '../context/other-libraries';
import { findRecord } from '../request/record';
import { emitAppError } from '../request/report-error';
import { cacheOf } from './owner';
import { type ExtendedRequest, readHeader, SETTINGS } from './settings';

/** An id made of these characters cannot break out of a log line, a quoted field or a header. */
const SAFE_ID = /^[\w.:=+/@;|-]{1,200}$/;
const PRINTABLE = /^[ -~]+$/;

/** `members.ts` adds a setter, so an app can also assign `requestId`. */
export const idMembers: ThisType<ExtendedRequest> = {
  get requestId(): string {
    const { idHeaders } = this[SETTINGS];
    for (const name of idHeaders) {
      const id = readHeader(this, name);
      if (id && SAFE_ID.test(id)) return id;
    }
    const { generatedId } = cacheOf(this);
    if (generatedId !== undefined) return generatedId;
    // The user's `generate` function may read the async context, for example for a trace id. If
    // another request is reading this id, switch to the context that this request arrived with.
    const record = findRecord(this.ctx);
    return runInRequest(record, () => generateId(this));
  },
};

function generateId(request: ExtendedRequest): string {
  const cache = cacheOf(request);
  try {
    cache.generatedId = request[SETTINGS].generateId(request.ctx);
  } catch (error) {
    // The id is read inside Koa's error handler too, where a throw would crash the process.
    cache.generatedId = randomUUID();
    void emitAppError(request.ctx, error);
  }
  return cache.generatedId;
}

/**
 * Sends the id in the response header `field`. The header is added at the last moment, in
 * `writeHead`, because Koa's error handler removes all headers that were set earlier.
 */
export function sendRequestId(ctx: Context, field: string): void {
  const { res } = ctx;
  // Koa itself does not use `writeHead`, so a mock response may lack it.
  if (!res.writeHead) return;
  const writeHead = res.writeHead.bind(res) as (...args: unknown[]) => ServerResponse;
  function writeHeadWithId(...args: unknown[]): ServerResponse {
    // A sub-request that shares the response of its parent sends the id of that parent.
    const { requestId } = ctx.response.ctx ?? ctx;
    // The app may have assigned any value to `ctx.requestId`, and an invalid header would throw.
    const id = String(requestId ?? '');
    if (res.headersSent || res.hasHeader(field) || !PRINTABLE.test(id)) return writeHead(...args);

    // If `writeHead` was given headers, add the id to those. Calling `setHeader` first would change
    // how Node treats that argument, for example when it contains the same name twice.
    const index = args.findLastIndex((arg) => typeof arg === 'object' && arg !== null);
    if (index > 0) args[index] = withHeader(args[index] as object, field, id);
    else res.setHeader(field, id);
    return writeHead(...args);
  }
  res.writeHead = writeHeadWithId;
}

/**
 * Returns `headers` with the header added, unless it is already there. `writeHead` accepts three
 * forms: an object, a list of `[name, value]` pairs, and a flat list of names and values.
 */
function withHeader(headers: object, field: string, value: string): object {
  const isField = (name: unknown): boolean => String(name).toLowerCase() === field.toLowerCase();
  if (!Array.isArray(headers)) {
    return Object.keys(headers).some(isField) ? headers : { ...headers, [field]: value };
  }
  const list: unknown[] = headers;
  if (Array.isArray(list[0])) {
    return (list as unknown[][]).some(([name]) => isField(name)) ? list : [...list, [field, value]];
  }
  return list.some((name, index) => index % 2 === 0 && isField(name))
    ? list
    : [...list, field, value];
}
