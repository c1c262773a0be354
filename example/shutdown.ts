// shutdown.ts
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
  const [sockets, sessions] = [new Set<Socket>(), new Set<Http2Session>()];
  server.on('connection', (it: Socket) => sockets.add(it.on('close', () => sockets.delete(it))));
  server.on('session', (it: Http2Session) =>
    sessions.add(it.on('close', () => sessions.delete(it))),
  );

  let stopping: Promise<void> | undefined;
  let responses = 0;
  // Node takes a connection for idle while its last response is still being sent.
  const closeIdle = () => responses === 0 && server.closeIdleConnections?.();
  server.prependListener('request', (req: IncomingMessage, res: ServerResponse) => {
    if (req.httpVersionMajor > 1) return;
    if (stopping) res.setHeader('Connection', 'close');
    responses++;
    res.on('close', () => responses-- && stopping && closeIdle());
  });

  async function stop() {
    setTimeout(() => sockets.forEach((socket) => socket.destroy()), graceMs).unref();
    setTimeout(() => fail('Gave up on shutting down'), 2 * graceMs).unref();
    sessions.forEach((session) => session.close());
    closeIdle();
    await new Promise((closed) => Server.prototype.close.call(server, closed));
    await drain();
    await closePools();
    cluster.worker?.disconnect();
  }

  function fail(reason: unknown) {
    console.error(reason);
    process.exit(1);
  }

  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => void (stopping ??= stop().catch(fail)));
  }
}
