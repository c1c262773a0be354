// The recipe that users of version 0.4 pasted into their apps. Do not change it.
import cluster from 'node:cluster';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2Session } from 'node:http2';
import { Server, type Socket } from 'node:net';
import { drain } from 'koa-ambient';

export function stopOnSignal(
  server: Server & { closeIdleConnections?(): void },
  closePools: () => Promise<void>,
  graceMs = 10_000,
): void {
  const sockets = new Set<Socket>();
  const sessions = new Set<Http2Session>();
  let openResponses = 0;
  let stopping = false;

  server.on('connection', (socket: Socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket));
  });
  server.on('session', (session: Http2Session) => {
    sessions.add(session);
    session.on('close', () => sessions.delete(session));
  });
  server.prependListener('request', (req: IncomingMessage, res: ServerResponse) => {
    if (req.httpVersionMajor > 1) return;
    if (stopping) res.setHeader('Connection', 'close');
    openResponses++;
    res.on('close', () => {
      openResponses--;
      if (stopping) closeIdleConnections();
    });
  });

  function closeIdleConnections() {
    // Node counts a connection as idle even while its last response is still being sent.
    if (openResponses === 0) server.closeIdleConnections?.();
  }

  function destroySockets() {
    for (const socket of sockets) socket.destroy();
  }

  async function stop() {
    setTimeout(destroySockets, graceMs).unref();
    setTimeout(() => fail('Gave up on shutting down'), 2 * graceMs).unref();
    for (const session of sessions) session.close();
    closeIdleConnections();
    // The HTTP server's own close() would cut off the responses that are still being sent.
    await new Promise((resolve) => Server.prototype.close.call(server, resolve));
    await drain();
    await closePools();
    cluster.worker?.disconnect();
  }

  function fail(reason: unknown) {
    console.error(reason);
    process.exit(1);
  }

  function onSignal() {
    if (stopping) return;
    stopping = true;
    stop().catch(fail);
  }

  process.on('SIGTERM', onSignal);
  process.on('SIGINT', onSignal);
}
