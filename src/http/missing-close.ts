// A response without a socket emits no `close` when the client disconnects. There are two kinds:
// a pipelined HTTP/1 response that is queued behind an earlier one, and a mock. On Bun 1.3, no
// response emits it.
import type { ServerResponse } from 'node:http';
import { onResponseEnd } from './delivery';
import type { Channel, Exchange } from './exchange';

const QUEUED_EXCHANGES = Symbol.for('koa-ambient:queuedExchanges');

export function watchSocketlessResponse(exchange: Exchange, res: Partial<ServerResponse>): void {
  const { channel } = exchange;
  if (channel?.destroyed) {
    exchange.close();
    return;
  }
  // The socket of a mock may not be an event emitter.
  const queued = channel?.once ? queuedExchangesOf(channel) : undefined;
  queued?.add(exchange);

  // A real server listens to `finish` on each of its responses.
  const isPipelined = res.socket === null && Boolean(res.listenerCount?.('finish'));
  if (isPipelined) {
    // When its turn comes, the response gets the socket and emits the usual events.
    res.once?.('close', () => queued?.delete(exchange));
    return;
  }
  // A mock may emit no events at all, so `res.end()` has to count as the delivery.
  onResponseEnd(res as ServerResponse, () => {
    queued?.delete(exchange);
    exchange.deliver();
    exchange.close();
  });
}

/**
 * The exchanges to close when the connection closes. They share one listener, because a client can
 * pipeline any number of requests.
 */
function queuedExchangesOf(
  channel: Channel & { [QUEUED_EXCHANGES]?: Set<Exchange> },
): Set<Exchange> {
  if (channel[QUEUED_EXCHANGES]) return channel[QUEUED_EXCHANGES];
  const queued = new Set<Exchange>();
  channel[QUEUED_EXCHANGES] = queued;
  channel.once('close', () => {
    for (const exchange of queued) exchange.close();
  });
  return queued;
}

export const IS_BUN = 'bun' in process.versions;

/** Closes the exchange on the other signs of a client disconnect. */
export function watchBunResponse(exchange: Exchange): void {
  const { req, res } = exchange.record.ctx;
  req.once?.('aborted', () => {
    req.once('close', () => exchange.close());
  });
  // Once the request body has been read, Bun emits no event at all. The only sign of a disconnect
  // is then that `res.end()` has no effect.
  onResponseEnd(res, () => {
    if (!res.writableEnded) exchange.close();
  });
}
