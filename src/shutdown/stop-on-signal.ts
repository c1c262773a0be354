import type { Server } from 'node:net';
import { expectFunction, invalid } from '../errors';
import { shared } from '../shared';
import { type HttpServer, prepareToClose } from './close-server';
import { Shutdown } from './shutdown';

const CALLER = 'stopOnSignal()';
/** Twice this is the longest delay that `setTimeout` supports. */
const MAX_GRACE_MS = 2 ** 30 - 1;

/**
 * Shuts down on `SIGTERM` or `SIGINT`. It aborts `shutdownSignal`, closes `server`, waits for
 * `drain()`, and then calls `closePools`. Open responses get `graceMs` milliseconds to finish. If
 * you call it for several servers, all of them are closed before any `closePools` is called. In a
 * process that only runs jobs, pass `null` as the server. Do the same in a cluster's primary, which
 * then forwards the signal to its workers, and waits for them before it calls `closePools`.
 *
 * The process exits with code 1 if `closePools` or a worker fails, if it is still running after
 * `2 * graceMs` (`3 * graceMs` in a primary), or if another signal arrives more than a second after
 * the first.
 *
 * @throws A `TypeError` if an argument is invalid.
 * @example
 * stopOnSignal(app.listen(3000), () => pool.end());
 */
export function stopOnSignal(
  server: HttpServer | null,
  closePools: () => unknown = doNothing,
  graceMs = 10_000,
): void {
  checkArguments(server, closePools, graceMs);
  const shutdown = shared('shutdown', () => new Shutdown());
  shutdown.add(server && prepareToClose(server, graceMs), closePools, graceMs);
}

function doNothing(): void {}

function checkArguments(server: Server | null, closePools: unknown, graceMs: unknown): void {
  const isServer = typeof server?.listen === 'function' && typeof server.close === 'function';
  if (!isServer && server !== null) {
    const fix = 'Pass the server that app.listen() returns, or null if there is none.';
    throw invalid(CALLER, 'server', server, fix);
  }
  expectFunction(CALLER, 'closePools', closePools);
  if (typeof graceMs === 'number' && graceMs >= 1 && graceMs <= MAX_GRACE_MS) return;
  throw invalid(CALLER, 'graceMs', graceMs, `Pass milliseconds from 1 to ${MAX_GRACE_MS}.`);
}
