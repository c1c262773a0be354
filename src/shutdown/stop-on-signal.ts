import type { Cluster } from 'node:cluster';
import type { Server } from 'node:net';
import { expectFunction, invalid } from '../errors';
import { drain } from '../request/drain';
import { shared } from '../shared';
import { type HttpServer, prepareToClose } from './close-server';
import { shutdownController } from './shutdown-signal';

/** What one call of `stopOnSignal` adds to the shutdown. */
interface Registration {
  readonly closeServer: () => unknown;
  readonly closePools: () => unknown;
  readonly graceMs: number;
}

const CALLER = 'stopOnSignal()';
/** Twice this is the longest delay that `setTimeout` supports. */
const MAX_GRACE_MS = 2 ** 30 - 1;
/** npm and a cluster's primary pass on a signal that the terminal has already delivered. */
const DUPLICATE_SIGNAL_MS = 1000;

/** A process has one shutdown, so that no pool closes while any server can still take a request. */
const registrations = shared<Registration[]>('registrations', () => []);
/** Two servers may share one `closePools`, and a pool may refuse to be closed twice. */
const resultsOfCalls = shared('resultsOfCalls', () => new Map<() => unknown, unknown>());
/** Only the load that listens for the signals uses this. */
let isInterruptible = false;

/**
 * Shuts down on `SIGTERM` or `SIGINT`. It aborts `shutdownSignal`, closes `server`, waits for
 * `drain()`, and then calls `closePools`. Open responses get `graceMs` milliseconds to finish. If
 * you call it for several servers, all of them are closed before any `closePools` is called. In a
 * process that only runs jobs, pass `null` as the server.
 *
 * The process exits with code 1 if `closePools` fails, if it is still running after `2 * graceMs`,
 * or if another signal arrives more than a second after the first.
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
  if (registrations.length === 0) {
    process.on('SIGTERM', onSignal);
    process.on('SIGINT', onSignal);
  }
  const closeServer = server ? prepareToClose(server, graceMs) : doNothing;
  registrations.push({ closeServer, closePools, graceMs });
  // The signal may have come while the app was still starting this server.
  if (shutdownController.signal.aborted) stop().catch(fail);
}

function onSignal(): void {
  if (isInterruptible) fail('Stopped by a second signal');
  if (shutdownController.signal.aborted) return;
  // After a stall of the event loop, timers run before signals. `setImmediate` runs after them, so
  // a duplicate that has been waiting is still ignored.
  setTimeout(() => setImmediate(allowInterruption), DUPLICATE_SIGNAL_MS).unref();
  const longestGraceMs = Math.max(...registrations.map(({ graceMs }) => graceMs));
  setTimeout(() => fail('Gave up on shutting down'), 2 * longestGraceMs).unref();

  stop().catch(fail);
  // This comes second, so that a response that a listener sends says `Connection: close`.
  shutdownController.abort();
}

function allowInterruption(): void {
  isInterruptible = true;
}

async function stop(): Promise<void> {
  const { length } = registrations;
  await Promise.all(registrations.map(({ closeServer }) => callOnce(closeServer)));
  await drain();
  // A later call of `stopOnSignal` has taken over.
  if (registrations.length > length) return;
  await Promise.all(registrations.map(({ closePools }) => callOnce(closePools)));
  disconnectWorker();
}

function callOnce(fn: () => unknown): unknown {
  if (!resultsOfCalls.has(fn)) resultsOfCalls.set(fn, fn());
  return resultsOfCalls.get(fn);
}

function doNothing(): void {}

/** The channel to its primary would keep a cluster worker alive. */
function disconnectWorker(): void {
  // A process with no such channel need not load `cluster`.
  if (!process.connected) return;
  const cluster = process.getBuiltinModule('node:cluster') as unknown as Cluster;
  cluster.worker?.disconnect();
}

function fail(reason: unknown): never {
  console.error(reason);
  process.exit(1);
}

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
