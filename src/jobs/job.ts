// A job is code that runs with a `ctx` of its own, but without an HTTP request. See `runInCtx`.
import { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { Context } from 'koa';
import { detach } from '../context/current-ctx';
import { captureArrivalContext } from '../context/other-libraries';
import { deriveScope } from '../context/scope';
import { enterRequest } from '../context/storage';
import { RequestRecord } from '../request/record';
import { shared } from '../shared';
import type { Frame } from '../transaction/frames';
import type { AnyKoa } from '../types';

const finishedJobs = shared('finishedJobs', () => new WeakSet<RequestRecord>());

/**
 * Runs `fn` in place of the middleware of `ctx`. The result settles as `fn` does, but only after
 * the job's background work and clean-up. `signal` cancels nothing here. It only decides whether
 * the job's `onEnd` callbacks get `aborted: true`. With `transaction`, `fn` joins that frame.
 */
export function runJob<T>(
  ctx: Context,
  fn: (ctx: Context) => T,
  signal?: AbortSignal,
  transaction?: Frame,
): Promise<Awaited<T>> {
  const record = new RequestRecord(ctx);
  const { tracker } = record;

  async function run(): Promise<Awaited<T>> {
    captureArrivalContext(record);
    try {
      return await fn(ctx);
    } catch (error) {
      tracker.middlewareFailed(error);
      throw error;
    } finally {
      // A job sends no response. It counts as delivered unless its signal was aborted.
      const delivered = !signal?.aborted;
      tracker.responseClosed(delivered);
      tracker.middlewareSettled();
      await tracker.finished();
      finishedJobs.add(record);
    }
  }

  const scope = transaction ? deriveScope(record, { transaction }) : record;
  // The caller may be a request of another app. `detach` clears that app's `currentContext`.
  return detach(() => enterRequest(scope, run));
}

/** The `ctx` of a finished job can be used for another job. */
export function isFinishedJob(record: RequestRecord): boolean {
  return finishedJobs.has(record);
}

/** A `ctx` whose response is not sent anywhere. Its status starts as 404, as in a request. */
export function createJobContext(app: AnyKoa, req = blankRequest()): Context {
  return app.createContext(req, Object.assign(new ServerResponse(req), { statusCode: 404 }));
}

/** A `GET /` request with no body. It has no client address unless one is given. */
export function blankRequest(remoteAddress?: string): IncomingMessage {
  const socket = new Socket();
  if (remoteAddress) Object.defineProperty(socket, 'remoteAddress', { value: remoteAddress });
  const req = Object.assign(new IncomingMessage(socket), { method: 'GET', url: '/' });
  req.push(null);
  return req;
}
