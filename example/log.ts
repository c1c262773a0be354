import { tryCurrentCtx } from 'koa-ambient';

/** Writes one JSON line, with the request id and the user if there are any. */
export function log(message: string, fields: object = {}): void {
  const ctx = tryCurrentCtx();
  const line = { time: new Date(), requestId: ctx?.requestId, user: ctx?.state.user, message };
  console.log(JSON.stringify({ ...line, ...fields }));
}
