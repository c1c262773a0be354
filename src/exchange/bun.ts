// On Bun 1.3, a response emits no `close` when the client disconnects.
import { onResponseEnd } from './delivery';
import type { Exchange } from './exchange';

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
