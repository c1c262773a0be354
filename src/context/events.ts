import type { EventEmitter } from 'node:events';
import type { ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { markClosed } from './end';
import type { Life } from './life';
import { watchSocket, watchStream } from './silent-close';
import { runIn, type Scope } from './storage';

const SCOPE = Symbol.for('koa-ambient.scope');

type Emitter = EventEmitter & { [SCOPE]?: Scope };
type Emit = (event: string | symbol, ...args: unknown[]) => boolean;

/**
 * Runs the listeners of `req` and `res` in the request's context: Node emits their events from the
 * socket's, which is older than the request. Seeing each event, it notes the response's close too.
 */
export function followEvents(life: Life): void {
  const { req, res } = life.ctx;
  // Node takes the socket off both before the last events.
  const { socket } = req;
  const { stream } = res as { stream?: ServerHttp2Stream };

  req.emit = bindEmit(req, life);
  const emit = bindEmit(res, life);
  res.emit = (event: string | symbol, ...args: unknown[]) => {
    if (event === 'finish' && !life.closed) life.delivered = wasDelivered(socket, stream);
    const heard = emit(event, ...args);
    // A server frees the socket on `finish`. Serverless adapters do not, and never emit `close`.
    if (event === 'close' || (event === 'finish' && res.socket)) markClosed(life);
    return heard;
  };

  if (res.closed) markClosed(life);
  else if (stream) life.watch = () => watchStream(life, stream);
  else if (res.socket === null) life.watch = () => watchSocket(life, socket);
}

function bindEmit(emitter: Emitter, scope: Scope): Emit {
  const emit = emitter.emit.bind(emitter);
  // Read at each event: where one app hands a request on to another, the inner one has it.
  emitter[SCOPE] = scope;
  return (event, ...args) => runIn(emitter[SCOPE], () => emit(event, ...args));
}

/** Node emits `finish` also when the last write failed, or the HTTP/2 stream was reset. */
function wasDelivered(socket: Socket, stream: ServerHttp2Stream | undefined): boolean {
  if (!stream) return !socket.destroyed && !socket.errored;
  return stream.headersSent && stream.writableFinished && !stream.aborted && !stream.rstCode;
}
