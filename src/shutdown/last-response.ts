import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { beforeHeaders } from '../http/before-headers';

/** Node's own members of an HTTP/1 socket. Using them spares each request any bookkeeping. */
interface HttpSocket extends Socket {
  /** The response that is being sent. */
  _httpMessage?: ServerResponse | null;
  /** `incoming` is the newest request on the connection. */
  parser?: { incoming?: IncomingMessage | null } | null;
}

export function currentResponse(socket: HttpSocket): ServerResponse | undefined {
  return socket._httpMessage ?? undefined;
}

/**
 * Makes `res` say `Connection: close`, so that a proxy does not reuse the connection. This waits
 * until the headers are written, because Koa's error handler removes those that were set earlier.
 */
export function closeAfterLastResponse(res: ServerResponse, isClosing: () => boolean): void {
  beforeHeaders(res, () => {
    if (!isClosing() || hasLaterRequest(res.req)) return;
    res.setHeader('Connection', 'close');
    keepReadingUpload(res.req);
  });
}

/** A pipelined request is already being handled, and needs the connection for its own response. */
function hasLaterRequest(req: IncomingMessage): boolean {
  const newest = (req.socket as HttpSocket | null)?.parser?.incoming;
  return Boolean(newest) && newest !== req;
}

/**
 * Node would destroy the socket after the response. During an upload, that resets the connection,
 * and the client may never see the response. So close only our half (RFC 9112, section 9.6).
 */
function keepReadingUpload({ complete, socket }: IncomingMessage): void {
  if (!complete && socket) socket.destroySoon = () => socket.end();
}
