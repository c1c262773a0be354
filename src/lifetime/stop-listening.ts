import { Server } from 'node:net';
import { nextTurn } from './next-turn';

/**
 * Makes `server` refuse new connections, and resolves when it has none left. It first spends up to
 * `limitMs` on accepting the connections that are already waiting.
 */
export async function stopListening(server: Server, limitMs: number): Promise<void> {
  await acceptWaitingConnections(server, limitMs);
  // The app may still be starting. Its own listeners come first, since they may read the address.
  server.on('listening', () => void nextTurn().then(() => close(server)));
  if (server.listening) await close(server);
}

/**
 * The operating system resets the connections in its backlog when the server closes, though their
 * clients have sent a request. Node may accept only one of them in each turn of the event loop.
 */
async function acceptWaitingConnections(server: Server, limitMs: number): Promise<void> {
  let mayHaveMore = true;
  function onConnection(): void {
    mayHaveMore = true;
  }

  // A signal is handled at the end of a turn's I/O, so the rest of this turn accepts nothing.
  await nextTurn();
  const deadline = performance.now() + limitMs;
  server.on('connection', onConnection);
  while (mayHaveMore && performance.now() < deadline) {
    mayHaveMore = false;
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
