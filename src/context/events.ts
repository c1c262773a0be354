import type { EventEmitter } from 'node:events';
import type { ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { markClosed } from './end';
import type { Life } from './life';
import { watchSocket, watchStream } from './silent-close';
import { runIn } from './storage';

const EXCHANGE = Symbol.for('koa-ambient.exchange');

type Emit = (event: string | symbol, ...args: unknown[]) => boolean;

/** What is used here of `req` and `res`, over either version of HTTP. */
interface Message extends Pick<EventEmitter, 'listenerCount'> {
  [EXCHANGE]: Exchange;
  emit: Emit;
  closed?: boolean;
  socket?: Socket | null;
  stream?: ServerHttp2Stream;
}

/** All that the two `emit` functions need. Sharing them is faster than a closure per request. */
class Exchange {
  constructor(
    readonly life: Life,
    readonly requestEmit: Emit,
    readonly responseEmit: Emit,
    /** Kept, because Node takes it off `req` and `res` before their last events. */
    readonly socket: Socket,
    /** That of an app which handed the request on to this one. */
    readonly outer?: Exchange,
  ) {}
}

/**
 * Runs the listeners of `req` and `res` in the request's context: Node emits their events from the
 * socket's, which is older than the request. Seeing each event, it notes the response's close too.
 */
export function followEvents(life: Life): void {
  const { req, res } = life.ctx as unknown as Record<'req' | 'res', Message>;
  const outer = res[EXCHANGE] as Exchange | undefined;
  const exchange = outer
    ? new Exchange(life, outer.requestEmit, outer.responseEmit, outer.socket, outer)
    : new Exchange(life, req.emit, res.emit, req.socket as Socket);
  req[EXCHANGE] = res[EXCHANGE] = exchange;
  if (!outer) {
    req.emit = emitOnRequest;
    res.emit = emitOnResponse;
  }

  const { stream } = res;
  if (res.closed) markClosed(life);
  else if (stream) life.watch = () => watchStream(life, stream);
  else if (res.socket === null) life.watch = () => watchSocket(life, exchange.socket);
}

// Most events have no listener, and pass through these two without an allocation.

function emitOnRequest(this: Message, ...args: Parameters<Emit>): boolean {
  const { requestEmit } = this[EXCHANGE];
  if (this.listenerCount(args[0]) === 0) return requestEmit.apply(this, args);
  return emitInContext(this, requestEmit, ...args);
}

function emitOnResponse(this: Message, ...args: Parameters<Emit>): boolean {
  const { responseEmit, socket } = this[EXCHANGE];
  const event = args[0];
  const delivered = event === 'finish' && wasDelivered(socket, this.stream);
  const heard =
    this.listenerCount(event) === 0
      ? responseEmit.apply(this, args)
      : emitInContext(this, responseEmit, ...args);
  // A server frees the socket on `finish`. Serverless adapters do not, and never emit `close`.
  const closed = event === 'close' || (event === 'finish' && this.socket);

  for (let each: Exchange | undefined = this[EXCHANGE]; each; each = each.outer) {
    if (delivered && !each.life.closed) each.life.delivered = true;
    if (closed) markClosed(each.life);
  }
  return heard;
}

function emitInContext(message: Message, emit: Emit, ...args: Parameters<Emit>): boolean {
  return runIn(message[EXCHANGE].life, () => emit.apply(message, args));
}

/** Node emits `finish` also when the last write failed, or the HTTP/2 stream was reset. */
function wasDelivered(socket: Socket | undefined, stream: ServerHttp2Stream | undefined): boolean {
  if (!stream) return !socket?.destroyed && !socket?.errored;
  return stream.headersSent && stream.writableFinished && !stream.aborted && !stream.rstCode;
}
