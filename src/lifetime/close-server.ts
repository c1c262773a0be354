import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2Session } from 'node:http2';
import { Server, type Socket } from 'node:net';

/** An HTTP/1 or HTTP/2 server, with or without TLS. */
type HttpServer = Server & { closeIdleConnections?(): void };

/**
 * Starts to track the connections of `server`, and returns a function that closes the server. That
 * function lets open responses finish, and destroys the connections that are left after `graceMs`.
 */
export function prepareToClose(server: HttpServer, graceMs: number): () => Promise<void> {
  const sockets = new Set<Socket>();
  const sessions = new Set<Http2Session>();
  let openResponses = 0;
  let isClosing = false;

  server.on('connection', (socket: Socket) => keepWhileOpen(sockets, socket));
  server.on('session', (session: Http2Session) => keepWhileOpen(sessions, session));
  server.prependListener('request', (req: IncomingMessage, res: ServerResponse) => {
    if (req.httpVersionMajor > 1) return;
    if (isClosing) res.setHeader('Connection', 'close');
    // A pipelined response emits no `close` if the client leaves before it has got the socket.
    if (res.socket) countWhileOpen(res);
    else res.once('socket', () => countWhileOpen(res));
  });

  function countWhileOpen(res: ServerResponse): void {
    openResponses++;
    res.on('close', () => {
      openResponses--;
      closeIdleConnections();
      // After an early response, such as a 413, the connection is busy until the upload ends.
      if (!res.req.complete) res.req.on('end', closeIdleConnections);
    });
  }

  function closeIdleConnections(): void {
    // Node counts a connection as idle even while its last response is still being sent.
    if (isClosing && openResponses === 0) server.closeIdleConnections?.();
  }

  function destroySockets(): void {
    for (const socket of sockets) socket.destroy();
  }

  return async function close() {
    isClosing = true;
    setTimeout(destroySockets, graceMs).unref();
    for (const session of sessions) session.close();
    closeIdleConnections();
    await new Promise((resolve) => stopListening(server, resolve));
  };
}

function stopListening(server: HttpServer, onClosed: (error?: Error) => void): void {
  // Node's HTTP server has a `close` of its own, which cuts off the responses that are still being
  // sent. In Bun 1.3, an HTTP server is not a `net.Server`, so only its own `close` works.
  const prototype: Server = server instanceof Server ? Server.prototype : server;
  prototype.close.call(server, onClosed);
}

function keepWhileOpen<T extends NodeJS.EventEmitter>(open: Set<T>, item: T): void {
  open.add(item);
  item.on('close', () => open.delete(item));
}
