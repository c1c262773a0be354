import { Server } from 'node:net';
import { nextTurn } from '../next-turn';

/** If no connection has arrived for this long, we assume that none is waiting. */
const QUIET_MS = 25;

/** Makes `server` refuse new connections, and resolves when it has none left. */
export async function refuseConnections(server: Server): Promise<void> {
  // The app may still be starting. Let its own listeners and promises read the address, but close
  // the server before Node can accept a connection.
  server.on('listening', () => queueMicrotask(() => process.nextTick(close, server)));
  if (server.listening) await close(server);
}

/**
 * The operating system resets the connections in its backlog when the server closes, though their
 * clients have sent a request. Node may accept only one of them in each turn of the event loop, and
 * a cluster's primary passes them to a worker one at a time. So go on accepting them, for up to
 * `limitMs`.
 */
export async function acceptWaitingConnections(server: Server, limitMs: number): Promise<void> {
  let mayHaveMore = true;
  function onConnection(): void {
    mayHaveMore = true;
  }

  // Start the clock after the app's own listeners for the signal, which may be slow.
  await nextTurn();
  const deadline = performance.now() + limitMs;
  server.on('connection', onConnection);
  while (mayHaveMore && performance.now() < deadline) {
    mayHaveMore = false;
    await new Promise((resolve) => setTimeout(resolve, Math.min(QUIET_MS, limitMs)));
    // After a stall of the event loop, timers run before Node accepts the connections.
    await nextTurn();
  }
  server.off('connection', onConnection);
}

function close(server: Server): Promise<unknown> {
  // Node's HTTP server has a `close` of its own, which cuts off the responses that are still being
  // sent. In Bun 1.3, an HTTP server is not a `net.Server`, so only its own `close` works.
  const prototype: Server = server instanceof Server ? Server.prototype : server;
  return new Promise((resolve) => prototype.close.call(server, resolve));
}
