import type { ServerResponse } from 'node:http';
import type { Context } from 'koa';
import { type ExtendedRequest, readHeader, SETTINGS } from './settings';

/** Nothing in it can end a log line, a quoted field or a header. */
const SAFE_ID = /^[\w.:=+/@;|-]{1,200}$/;
const PRINTABLE = /^[ -~]+$/;
const GENERATED_ID = Symbol('generatedId');

export const idMembers: ThisType<ExtendedRequest & { [GENERATED_ID]?: string }> = {
  get requestId(): string {
    const { idHeaders, generateId } = this[SETTINGS];
    for (const name of idHeaders) {
      const id = readHeader(this, name);
      if (id && SAFE_ID.test(id)) return id;
    }
    return (this[GENERATED_ID] ??= generateId(this.ctx));
  },
};

/** Adds the id as the headers are written: Koa's error handler removes any that were set before. */
export function sendRequestId(ctx: Context, field: string): void {
  const { res } = ctx;
  const writeHead = res.writeHead.bind(res) as (...args: unknown[]) => ServerResponse;
  res.writeHead = (...args: unknown[]) => {
    // The app may have assigned anything, and `setHeader` must not throw here.
    const id = String(ctx.requestId ?? '');
    if (!res.headersSent && !res.hasHeader(field) && PRINTABLE.test(id)) res.setHeader(field, id);
    return writeHead(...args);
  };
}
