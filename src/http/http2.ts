// Over HTTP/2, there are three cases in which a response is over but `res` emits no `close`. Each
// has a listener here, on the underlying stream.
import { constants, type ServerHttp2Stream } from 'node:http2';
import { isFullySent } from './delivery';
import type { Exchange } from './exchange';

const EXCHANGE = Symbol.for('koa-ambient:exchange');

/**
 * All streams share the same listener functions, which find the exchange on `this`. This is a fast
 * path: closures would keep each `ctx` in memory for longer, and cost an HTTP/2 request 10%.
 */
type Stream = ServerHttp2Stream & { [EXCHANGE]?: Exchange | undefined };

export function watchHttp2Stream(exchange: Exchange, stream: Stream): void {
  if (stream.destroyed) {
    exchange.close();
    return;
  }
  // If an outer app has passed the request on to this app, the listeners are already there.
  if (!stream[EXCHANGE]) addListeners(stream);
  stream[EXCHANGE] = exchange;

  // The events may have fired before the request reached this app.
  closeIfStuckAfterReset.call(stream);
  onResponseSent.call(stream);
}

function addListeners(stream: Stream): void {
  stream.prependListener('close', closeExchangeSoon);
  stream.on('finish', onResponseSent);
  stream.on('end', closeIfStuckAfterReset);
  if (hasRequestBody(stream)) {
    // A paused upload emits no `end`, so we also listen to `aborted`. If the response has ended,
    // there is no `aborted` either. The only sign of a reset is then that Node removes its internal
    // listeners from the stream.
    stream.on('aborted', closeIfStuckAfterReset);
    stream.on('removeListener', closeIfStuckAfterReset);
  }
}

/**
 * Case 1: `res` emits no `close` for a HEAD request unless `res.end()` was called, or if a listener
 * has thrown. This listener comes first so that it always runs, and then lets the others run.
 */
function closeExchangeSoon(this: Stream): void {
  const exchange = this[EXCHANGE];
  this[EXCHANGE] = undefined;
  // The headers are the whole response to a HEAD request, even if `res.end()` is still to come.
  if (isFullySent(this)) exchange?.deliver();
  void Promise.resolve().then(() => exchange?.close());
}

/**
 * Records the delivery. This also handles case 2: the response has been sent, but Node keeps the
 * stream open for a half-read upload.
 */
function onResponseSent(this: Stream): void {
  const exchange = this[EXCHANGE];
  if (!exchange?.record.ctx.res.writableEnded || !isFullySent(this)) return;
  exchange.deliver();
  const hasStartedReading = hasRequestBody(this) && this.readableFlowing !== null;
  if (hasStartedReading && !this.readableEnded) exchange.close();
}

/**
 * Case 3: the client has reset the stream with the code NO_ERROR. Node then waits forever for a
 * paused upload to be read. Node 20 to 24 also wait for a pending write.
 */
function closeIfStuckAfterReset(this: Stream): void {
  if (!isClosedEarly(this)) return;
  // Give Node one turn of the event loop to finish the stream by itself.
  setImmediate(() => {
    if (!isClosedEarly(this) || !isClosedInProtocol(this)) return;
    // Destroy the stream only to cancel a pending write, since that discards the unread upload too.
    if (this.writableFinished) this[EXCHANGE]?.close();
    else this.destroy();
  });
}

function hasRequestBody(stream: Stream): boolean {
  return !stream.endAfterHeaders;
}

function isClosedEarly(stream: Stream): boolean {
  return stream.closed && (stream.aborted || !stream.writableFinished);
}

/**
 * `stream.closed` is also true after the app has called `stream.close()`, while the response is
 * still being sent. So ask nghttp2, the library behind Node's HTTP/2, for the real state.
 */
function isClosedInProtocol(stream: Stream): boolean {
  const { state } = stream.state;
  // Node reports IDLE for a stream that nghttp2 has already removed.
  const { NGHTTP2_STREAM_STATE_CLOSED, NGHTTP2_STREAM_STATE_IDLE } = constants;
  return state === NGHTTP2_STREAM_STATE_CLOSED || state === NGHTTP2_STREAM_STATE_IDLE;
}
