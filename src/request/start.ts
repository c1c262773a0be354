import type { Context } from 'koa';
import { captureArrivalContext } from '../context/other-libraries';
import { currentScope, enterRequest } from '../context/storage';
import type { Settings } from '../getters/settings';
import { type ComposedMiddleware, MiddlewarePromise } from '../http/middleware-promise';
import { noteKoaListener, startExchange } from '../http/patch';
import { peerOf } from '../http/peer';
import { closeFailedResponse } from '../http/response-errors';
import { RequestRecord } from './record';
import { waitUntil } from './wait-until';

/** Calls the middleware that it is given, and sends the response. */
type HandleRequest<T> = (middleware: ComposedMiddleware) => T;

/** Starts to track the request of `ctx`, and handles it in that request's context. */
export function startRequest<T>(
  ctx: Context,
  handleRequest: HandleRequest<T>,
  middleware: ComposedMiddleware,
  settings?: Settings,
): T {
  const record = new RequestRecord(ctx);
  // Store the socket's address now. It can no longer be read once the client has disconnected.
  peerOf(ctx.req);
  const exchange = startExchange(record, settings);

  const observedMiddleware: ComposedMiddleware = (ctx) => {
    captureArrivalContext(record);
    noteKoaListener(record.ctx.res);
    return new MiddlewarePromise(exchange, middleware(ctx));
  };
  return enterRequest(record, () => handleRequest(observedMiddleware));
}

/**
 * Handles a second call of `app.handleRequest` with the same `ctx`, as in an internal redirect. It
 * is still the same request, so it keeps its values, and does not end before this call has settled.
 */
export function handleAgain(
  record: RequestRecord,
  handleRequest: HandleRequest<Promise<void>>,
  middleware: ComposedMiddleware,
): Promise<void> {
  function recordFailure(error: unknown): never {
    record.tracker.middlewareFailed(error);
    closeFailedResponse(record.ctx);
    throw error;
  }

  // A caller inside the request keeps its `withState` branch and its transaction.
  const scope = currentScope();
  return enterRequest(scope?.record === record ? scope : record, () => {
    const handled = handleRequest((ctx) => middleware(ctx).catch(recordFailure));
    waitUntil(Promise.allSettled([handled]));
    return handled;
  });
}
