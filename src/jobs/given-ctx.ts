// `runInCtx({ ctx }, fn)` makes a `ctx` that already exists the current one.
import { EventEmitter } from 'node:events';
import { ServerResponse } from 'node:http';
import { Http2ServerResponse } from 'node:http2';
import type { Context } from 'koa';
import { runInRequest } from '../context/other-libraries';
import { STATE_RECORD } from '../context/state';
import { currentAnyScope, isCurrentRequest } from '../context/storage';
import { isApp } from '../errors';
import { guardAppListeners } from '../http/listeners/app';
import { observeBody, patchBodySetter } from '../http/patch';
import { findRecord, RECORD_KEY, RequestRecord } from '../request/record';
import { startRequest } from '../request/start';
import { shared } from '../shared';
import type { Frame } from '../transaction/frames';
import { isFinishedJob, runJob } from './job';

/** The requests of apps that are not extended. */
const adoptedRequests = shared('adoptedRequests', () => new WeakSet<RequestRecord>());

export function runInGivenCtx<T>(ctx: Context, fn: (ctx: Context) => T): Promise<unknown> {
  // A `ctx` that inherits from another `ctx`, or is a copy of it, finds that one's record too.
  const record = findRecord(ctx);
  if (record?.ctx === ctx && canJoin(record)) return join(record, fn);

  // A test may count the calls of `emit` on its mock of an app, so wrap it only on a real one.
  if (ctx.app instanceof EventEmitter && isApp(ctx.app)) guardAppListeners(ctx.app);
  hideOurKeys(ctx);
  return hasLiveResponse(ctx)
    ? runAsRequest(ctx, fn)
    : runJob(ctx, fn, undefined, findTestTransaction());
}

/** A test may wrap its mock in a `run` that it rolls back. Such a `run` has no request. */
function findTestTransaction(): Frame | undefined {
  const { record, transaction } = currentAnyScope();
  if (record) return undefined;
  for (let frame = transaction; frame; frame = frame.outer) {
    if (frame.attempt?.status === 'open') return transaction;
  }
  return undefined;
}

function canJoin(record: RequestRecord): boolean {
  if (!adoptedRequests.has(record)) return !isFinishedJob(record);
  // We do not see the app's other middleware. After a client disconnect, the request may have ended
  // for us while that middleware is on its way to another `runInCtx`, which then needs new values.
  return !record.tracker.isOver() || isCurrentRequest(record);
}

/** Runs `fn` in a request or job that has already begun, and keeps that from ending meanwhile. */
function join<T>(record: RequestRecord, fn: (ctx: Context) => T): Promise<unknown> {
  const { ctx, tracker } = record;
  const releaseHold = tracker.hold();
  const result = runInRequest(record, async () => await fn(ctx));
  const settled = result.then(releaseHold, releaseHold);
  // Inside the request, `fn` is usually its middleware. `drain()` has its own rule for that, since
  // middleware that ends the response itself may never settle.
  if (!isCurrentRequest(record)) tracker.track(settled);
  return result;
}

/** Runs `fn` as the middleware of a request whose app has not been extended. */
function runAsRequest<T>(ctx: Context, fn: (ctx: Context) => T): Promise<unknown> {
  async function middleware(): Promise<unknown> {
    adoptedRequests.add(findRecord(ctx)!);
    observeBody(ctx.res, ctx.body);
    if (ctx.response) patchBodySetter(ctx.response);
    return await fn(ctx);
  }
  return startRequest(ctx, (observed) => observed(ctx).then(), middleware);
}

/**
 * Whether a real server is waiting for this response. A mock has no server, and a response that was
 * made by hand, as for a WebSocket, has no listener for `finish`.
 */
function hasLiveResponse({ req, res }: Context): boolean {
  if (res instanceof Http2ServerResponse) return !res.writableEnded;
  if (!(res instanceof ServerResponse) || res.writableEnded) return false;
  // A pipelined response has no socket yet, and a destroyed request has none left.
  const socket = (res.socket ?? req?.socket) as { server?: object } | null | undefined;
  return Boolean(socket?.server) && res.listenerCount('finish') > 0;
}

/** A test may compare its mock with an expected object, and Jest compares enumerable symbols. */
function hideOurKeys(ctx: Context): void {
  for (const key of [RECORD_KEY, STATE_RECORD]) {
    const value: unknown = ctx[key];
    Reflect.defineProperty(ctx, key, { value, writable: true, enumerable: false });
  }
}
