// The ways in which a response is over and `res` emits no `close`.
import type { ServerResponse } from 'node:http';
import { constants, type ServerHttp2Stream } from 'node:http2';
import { isSent, onAnswer } from './delivery';
import type { Channel, Exchange } from './exchange';

const WAITING = Symbol('waiting');

/** For a response that waits its turn in a pipeline, or that no server made, such as a mock. */
export function watchUnconnected(exchange: Exchange, res: Partial<ServerResponse>): void {
  const channel: (Channel & { [WAITING]?: Set<Exchange> }) | undefined = exchange.channel;
  if (channel?.destroyed) return exchange.close();
  // One listener for all, since a client may pipeline any number of requests.
  const waiting = channel?.once && (channel[WAITING] ??= closeWith(channel));
  waiting?.add(exchange);

  // A server listens for the `finish` of each response that it makes.
  if (res.socket === null && res.listenerCount?.('finish')) {
    res.once?.('close', () => waiting?.delete(exchange));
    return;
  }
  onAnswer(res as ServerResponse, () => {
    waiting?.delete(exchange);
    exchange.deliver();
    exchange.close();
  });
}

export function watchStream(exchange: Exchange, stream: ServerHttp2Stream): void {
  if (stream.destroyed) return exchange.close();
  // The unended answer to a HEAD emits no `close` of its own.
  stream.on('close', () => exchange.close());
  closeIfStuck(exchange, stream);
  closeIfUploadIsLeft(exchange, stream);
}

/** After a reset with NO_ERROR, Node waits for good for a pending write or a paused upload. */
function closeIfStuck(exchange: Exchange, stream: ServerHttp2Stream): void {
  const isCut = (): boolean => stream.closed && (stream.aborted || !stream.writableFinished);
  const close = (): void => {
    if (!isCut() || !isOffTheWire(stream)) return;
    // What has arrived of an upload stays readable where it can.
    if (stream.writableFinished) exchange.close();
    else stream.destroy();
  };
  const check = (): void => void (isCut() && setImmediate(close));
  // If the response has ended, the only sign of a reset is that Node removes its own listeners.
  stream.on('aborted', check).on('end', check).on('removeListener', check);
  check();
}

/** `closed` is also true after the app's own `close()`, while the response is still being sent. */
function isOffTheWire({ state: { state } }: ServerHttp2Stream): boolean {
  // Node gives IDLE for a stream that nghttp2 has forgotten.
  return (
    state === constants.NGHTTP2_STREAM_STATE_CLOSED || state === constants.NGHTTP2_STREAM_STATE_IDLE
  );
}

/** Node keeps a stream open for the rest of an upload that anyone has begun to read. */
function closeIfUploadIsLeft(exchange: Exchange, stream: ServerHttp2Stream): void {
  const check = (): void => {
    if (!exchange.life.ctx.res.writableEnded || !isSent(stream)) return;
    exchange.deliver();
    const isBegun = !stream.endAfterHeaders && stream.readableFlowing !== null;
    if (isBegun && !stream.readableEnded) exchange.close();
  };
  stream.on('finish', check);
  check();
}

function closeWith(channel: Channel): Set<Exchange> {
  const waiting = new Set<Exchange>();
  channel.once('close', () => waiting.forEach((exchange) => exchange.close()));
  return waiting;
}
