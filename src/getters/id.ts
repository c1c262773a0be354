import { randomUUID } from 'node:crypto';
import type { Context } from 'koa';
import { runInRequest } from '../context/other-libraries';
import { beforeHeaders } from '../http/before-headers';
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

/** Sends the id in the response header `field`, unless the app sets that header itself. */
export function sendRequestId(ctx: Context, field: string): void {
  beforeHeaders(ctx.res, (res) => {
    // A sub-request that shares the response of its parent sends the id of that parent.
    const { requestId } = ctx.response.ctx ?? ctx;
    // The app may have assigned any value to `ctx.requestId`, and an invalid header would throw.
    const id = String(requestId ?? '');
    if (!res.hasHeader(field) && PRINTABLE.test(id)) res.setHeader(field, id);
  });
}
