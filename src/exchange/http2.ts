// The ways in which an HTTP/2 response is over and `res` emits no `close`.
import { constants, type ServerHttp2Stream } from 'node:http2';
import { isSent } from './delivery';
import type { Exchange } from './exchange';

const EXCHANGE = Symbol('exchange');

/** The listeners are shared: a closure would let the stream keep its `ctx`, which costs 10%. */
type Stream = ServerHttp2Stream & { [EXCHANGE]?: Exchange | undefined };

export function watchStream(exchange: Exchange, stream: Stream): void {
  if (stream.destroyed) return exchange.close();
  if (!stream[EXCHANGE]) {
    stream.on('close', close).on('finish', closeIfUploadIsLeft).on('end', closeIfStuck);
    // A paused upload has no `end`. If the response has ended too, the only sign of a reset is that
    // Node removes its own listeners.
    if (!stream.endAfterHeaders)
      stream.on('aborted', closeIfStuck).on('removeListener', closeIfStuck);
  }
  stream[EXCHANGE] = exchange;
  closeIfStuck.call(stream);
  closeIfUploadIsLeft.call(stream);
}

/** The unended answer to a HEAD emits no `close` of its own. */
function close(this: Stream): void {
  this[EXCHANGE]?.close();
  this[EXCHANGE] = undefined;
}

/** Node keeps a stream open for the rest of an upload that anyone has begun to read. */
function closeIfUploadIsLeft(this: Stream): void {
  const exchange = this[EXCHANGE];
  if (!exchange?.life.ctx.res.writableEnded || !isSent(this)) return;
  exchange.deliver();
  const isBegun = !this.endAfterHeaders && this.readableFlowing !== null;
  if (isBegun && !this.readableEnded) exchange.close();
}

/** After a reset with NO_ERROR, Node waits for good for a pending write or a paused upload. */
function closeIfStuck(this: Stream): void {
  if (!isCut(this)) return;
  setImmediate(() => {
    if (!isCut(this) || !isOffTheWire(this)) return;
    // What has arrived of an upload stays readable where it can.
    if (this.writableFinished) this[EXCHANGE]?.close();
    else this.destroy();
  });
}

function isCut(stream: Stream): boolean {
  return stream.closed && (stream.aborted || !stream.writableFinished);
}

/** `closed` is also true after the app's own `close()`, while the response is still being sent. */
function isOffTheWire({ state: { state } }: Stream): boolean {
  // Node gives IDLE for a stream that nghttp2 has forgotten.
  const { NGHTTP2_STREAM_STATE_CLOSED, NGHTTP2_STREAM_STATE_IDLE } = constants;
  return state === NGHTTP2_STREAM_STATE_CLOSED || state === NGHTTP2_STREAM_STATE_IDLE;
}
