// Replaces `emit` on `req` and `res`, and `write` on `res`. The `Exchange` then learns of every
// event without listeners of our own, and we can choose the context that listeners run in.
import { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { BaseResponse, Response } from 'koa';
import { currentScope, enterRequest } from '../context/storage';
import { findProperty } from '../properties';
import type { Settings } from '../getters/settings';
import type { RequestRecord } from '../request/record';
import { shared } from '../shared';
import { byteLengthOf, declaredLength, isConnectionIntact, isFullySent } from './delivery';
import { Exchange } from './exchange';
import { watchHttp2Stream } from './http2';
import { detachKeepAliveTimers } from './keep-alive';
import { bindListeners } from './listeners/bind';
import { callCloseListener, callListener } from './listeners/call';
import {
  type Emit,
  type EmitArguments,
  emitIntercepted,
  type EventName,
  type Listener,
  type ListenerTable,
} from './listeners/intercept';
import { replayEventsForLateReaders } from './listeners/late-readers';
import { IS_BUN, watchBunResponse, watchSocketlessResponse } from './missing-close';
import { isStream } from './streamed-bodies';
import { findWebBody } from './web-body';

/** The key of the `PatchState` on `req` and `res`. */
const PATCH = Symbol.for('koa-ambient:patch');

/**
 * Code that clones `req` or `res` copies our methods too, but may skip the symbol `PATCH`. Such a
 * clone is no part of the request, so it gets Node's `emit`, even if that is patched later.
 */
const plainEmit: Emit = function (this: EventEmitter, ...args) {
  return EventEmitter.prototype.emit.apply(this, args);
};

const NODE_EMIT = Reflect.get(EventEmitter.prototype, 'emit') as Emit;

/** If the package is loaded twice, both have to recognize this function on such a clone. */
const patchedRequestEmit = shared('requestEmit', () => emitOnRequest);

type Write = (...args: unknown[]) => boolean;

/** The members of `req` and `res` that this file uses. A mock may lack any of them. */
interface Message extends ListenerTable {
  [PATCH]: PatchState;
  emit: Emit;
  write: Write;
  aborted?: boolean;
  closed?: boolean;
  socket?: Socket | null;
  /** Present in HTTP/2 only. */
  stream?: ServerHttp2Stream;
}

/**
 * The original methods, and the other data that our replacements need. It is stored on `req` and
 * `res`, so all requests can share the same functions and need no closures.
 */
class PatchState {
  /** The number of body bytes written so far. They are counted only under a `Content-Length`. */
  written = 0;
  /** Koa's listener for `finish`, if Node's was the only other one when the middleware started. */
  koaListener: Listener | undefined = undefined;
  /** The listener for `end` that Node adds to an unread request when the response finishes. */
  nodeListener: Listener | undefined = undefined;

  constructor(
    /** If one app passes the request to another, this is the exchange of the innermost app. */
    public exchange: Exchange,
    readonly requestEmit: Emit,
    readonly responseEmit: Emit,
    readonly write: Write,
  ) {}
}

/** Creates the request's exchange, and arranges for it to learn how the response closes. */
export function startExchange(record: RequestRecord, settings: Settings | undefined): Exchange {
  const { req, res } = record.ctx as unknown as Record<'req' | 'res', Message>;
  // If another app has passed this request on to us, `res` has been patched already.
  const outerPatch = res[PATCH] as PatchState | undefined;
  const outer = outerPatch?.exchange;
  const channel = outer?.channel ?? req.stream ?? req.socket ?? undefined;
  const exchange = new Exchange(record, channel, outer, settings);
  const requestEmit = req.emit === patchedRequestEmit ? plainEmit : req.emit;
  const patch = new PatchState(exchange, requestEmit, res.emit, res.write);

  if (!req[PATCH]) {
    req[PATCH] = patch;
    if (typeof req.emit === 'function') req.emit = patchedRequestEmit;
    if (req.aborted && channel?.destroyed) replayEventsForLateReaders(record);
  } else if (req[PATCH] !== outerPatch) {
    // The same `req` is being handled again with a new `res`. Its `emit` still enters the first
    // request, so each new listener has to be bound to the request that adds it.
    bindListeners(record.ctx.req);
  }

  if (outerPatch) {
    outerPatch.exchange = exchange;
  } else {
    res[PATCH] = patch;
    if (typeof res.emit === 'function') res.emit = emitOnResponse;
    if (typeof res.write === 'function') res.write = writeToResponse;
  }

  // An ordinary HTTP/1 response on Node needs none of these, because it always emits `close`.
  if (res.closed) exchange.close();
  else if (res.stream) watchHttp2Stream(exchange, res.stream);
  else if (!res.socket || !res.emit) watchSocketlessResponse(exchange, record.ctx.res);
  else if (IS_BUN) watchBunResponse(exchange);
  return exchange;
}

/** Call this just before the middleware starts, when Koa has added its listener to `res`. */
export function noteKoaListener(
  res: ServerResponse & ListenerTable & { [PATCH]?: PatchState },
): void {
  const listeners = res._events?.finish;
  if (Array.isArray(listeners) && listeners.length === 2) res[PATCH]!.koaListener = listeners[1];
}

/** Wraps the `body` setter of an app's responses, to tell the exchange about each body stream. */
export function patchBodySetter(response: BaseResponse): void {
  const body = 'body' in response ? findProperty(response, 'body') : {};
  if (!body.set) return;
  Reflect.defineProperty(response, 'body', {
    ...body,
    set(this: Response, value: unknown) {
      body.set!.call(this, value);
      observeBody(this.res, value);
    },
  });
}

/** Tells the exchange of `res` about `body`, if that is a stream. */
export function observeBody(res: ServerResponse & { [PATCH]?: PatchState }, body: unknown): void {
  const exchange = typeof body === 'object' ? res[PATCH]?.exchange : undefined;
  if (!exchange) return;
  const stream = isStream(body) ? body : findWebBody(body, exchange.record);
  if (stream) exchange.addBody(stream);
}

function emitOnRequest(this: Message, ...args: EmitArguments): boolean {
  const event = args[0];
  const patch = this[PATCH] as PatchState | undefined;
  if (!patch) return plainEmit.apply(this, args);
  if (event === 'close' && this.aborted) replayEventsForLateReaders(patch.exchange.record);
  if (!hasListener(this, event)) return emitToNobody(this, patch.requestEmit, args);
  if (event === 'end' && patch.nodeListener && this._events!.end === patch.nodeListener) {
    return patch.requestEmit.apply(this, args);
  }
  return emitInRequest(patch.exchange.record, this, patch.requestEmit, args);
}

function emitOnResponse(this: Message, ...args: EmitArguments): boolean {
  const event = args[0];
  const patch = this[PATCH] as PatchState | undefined;
  if (!patch) return plainEmit.apply(this, args);
  const { exchange } = patch;
  if (event === 'finish') beforeFinish(this, exchange);
  else if (event === 'pipe' && isStream(args[1])) exchange.pipeFrom(args[1]);

  // An app can survive a listener that throws, through `uncaughtException`.
  try {
    if (event === 'finish' && hasOnlyKoaListener(this, patch)) return emitPlainFinish(this, patch);
    if (!hasListener(this, event)) return emitToNobody(this, patch.responseEmit, args);
    return emitInRequest(exchange.record, this, patch.responseEmit, args);
  } finally {
    // In its `finish` listener, a real server removes the socket from `res`. A serverless adapter
    // leaves the socket in place and may never emit `close`, so there `finish` has to count as one.
    if (event === 'close' || (event === 'finish' && this.socket)) exchange.close();
  }
}

function hasOnlyKoaListener({ _events }: Message, { koaListener }: PatchState): boolean {
  const listeners = _events?.finish;
  return Array.isArray(listeners) && listeners.length === 2 && listeners[1] === koaListener;
}

/**
 * Fast path: if only Node and Koa listen, we catch our errors around the whole `emit`, and not for
 * each listener. Koa's listener can throw one, because it calls the app's `on-finished` callbacks.
 */
function emitPlainFinish(res: Message, patch: PatchState): boolean {
  const { record } = patch.exchange;
  const requestListeners = (record.ctx.req as ListenerTable)._events;
  const hadEndListener = requestListeners?.end !== undefined;
  const emit = () => callListener(record, patch.responseEmit as Listener, res, ['finish']);
  if (currentScope() === record) emit();
  else enterRequest(record, emit);
  const added = hadEndListener ? undefined : requestListeners?.end;
  if (typeof added === 'function') patch.nodeListener = added;
  return true;
}

function beforeFinish({ stream }: Message, exchange: Exchange): void {
  const isDelivered = stream ? isFullySent(stream) : isConnectionIntact(exchange.channel);
  if (isDelivered) exchange.deliver();
  if (!stream) detachKeepAliveTimers(exchange.channel as object);
}

/**
 * A client may disconnect as soon as it has received `Content-Length` bytes, before the body stream
 * has ended. `res` then emits no `finish`, so the write that reaches that length counts as
 * delivery.
 */
function writeToResponse(this: Message & ServerResponse, ...args: unknown[]): boolean {
  const patch = this[PATCH] as PatchState | undefined;
  if (!patch) return (this.constructor.prototype as Message).write.apply(this, args);
  const [chunk, encoding] = args;
  const length = declaredLength(this);
  if (length > 0) patch.written += byteLengthOf(chunk, encoding);
  const completesBody = length > 0 && patch.written >= length;
  if (!completesBody) return patch.write.apply(this, args);

  // The arguments are `(chunk, callback?)` or `(chunk, encoding, callback?)`.
  const callback = args.find((arg) => typeof arg === 'function') as (...args: unknown[]) => void;
  const onWritten = (...result: unknown[]): void => {
    const [error] = result;
    if (!error && isConnectionIntact(patch.exchange.channel)) patch.exchange.deliver();
    callback?.(...result);
  };
  return patch.write.call(this, chunk, encoding === callback ? undefined : encoding, onWritten);
}

/**
 * Calls the original `emit` of a `req` or `res` in the context of its request. Node would call it
 * in the context of the socket, which is older than the request.
 */
function emitInRequest(
  record: RequestRecord,
  message: ListenerTable,
  emit: Emit,
  args: EmitArguments,
): boolean {
  const call = args[0] === 'close' && message === record.ctx.req ? callCloseListener : callListener;
  return enterRequest(record, () => emitIntercepted(record, message, emit, args, call));
}

function hasListener({ _events: table }: ListenerTable, event: EventName): boolean {
  return !table || table[event] !== undefined;
}

/**
 * Fast path: most events have no listener, so they need neither a context nor a guard. Node's own
 * `emit` would do nothing with them, except that it throws an `error`.
 */
function emitToNobody(message: Message, emit: Emit, args: EmitArguments): boolean {
  if (emit === NODE_EMIT && args[0] !== 'error') return false;
  return emit.apply(message, args);
}
