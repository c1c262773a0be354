import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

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
  const writeHead = res.writeHead.bind(res) as (...args: unknown[]) => ServerResponse;

  function writeClosingHead(...args: unknown[]): ServerResponse {
    if (!isClosing() || res.headersSent || hasLaterRequest(res.req)) return writeHead(...args);
    res.setHeader('Connection', 'close');
    keepReadingUpload(res.req);
    return writeHead(...args.map(withConnectionClose));
  }
  res.writeHead = writeClosingHead;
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

/** The headers that are passed to `writeHead` take priority over those of `setHeader`. */
function withConnectionClose(argument: unknown): unknown {
  const isHeaders = typeof argument === 'object' && argument !== null && !Array.isArray(argument);
  return isHeaders ? { ...argument, Connection: 'close' } : argument;
}
