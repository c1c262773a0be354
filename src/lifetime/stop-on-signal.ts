import type { Cluster } from 'node:cluster';
import type { Server } from 'node:net';
import { expectFunction, invalid } from '../errors';
import { prepareToClose } from './close-server';
import { drain } from './drain';

/** What one call of `stopOnSignal` adds to the shutdown. */
interface Registration {
  readonly closeServer: () => Promise<void>;
  readonly closePools: () => Promise<void>;
  readonly graceMs: number;
}

const CALLER = 'stopOnSignal()';
/** Twice this is the longest delay that `setTimeout` supports. */
const MAX_GRACE_MS = 2 ** 30 - 1;
/** npm and a cluster's primary pass on a signal that the terminal has already delivered. */
const DUPLICATE_SIGNAL_MS = 1000;

/** A process has one shutdown, so that no pool closes while any server can still take a request. */
const registrations: Registration[] = [];
let state: 'running' | 'signalled' | 'interruptible' = 'running';

/**
 * Shuts down on `SIGTERM` or `SIGINT`. It closes `server`, waits for `drain()`, and then calls
 * `closePools`. Open responses get `graceMs` milliseconds to finish. If you call it for several
 * servers, all of them are closed before any `closePools` is called.
 *
 * The process exits with code 1 if `closePools` fails, if it is still running after `2 * graceMs`,
 * or if another signal arrives more than a second after the first.
 *
 * @throws A `TypeError` if an argument is invalid.
 * @example
 * stopOnSignal(app.listen(3000), () => pool.end());
 */
export function stopOnSignal(
  server: Server & { closeIdleConnections?(): void },
  closePools: () => Promise<void>,
  graceMs = 10_000,
): void {
  checkArguments(server, closePools, graceMs);
  if (registrations.length === 0) {
    process.on('SIGTERM', onSignal);
    process.on('SIGINT', onSignal);
  }
  registrations.push({ closeServer: prepareToClose(server, graceMs), closePools, graceMs });
}

function onSignal(): void {
  if (state === 'interruptible') fail('Stopped by a second signal');
  if (state !== 'running') return;
  state = 'signalled';
  // After a stall of the event loop, timers run before signals. `setImmediate` runs after them, so
  // a duplicate that has been waiting is still ignored.
  setTimeout(() => setImmediate(allowInterruption), DUPLICATE_SIGNAL_MS).unref();
  stop([...registrations]).catch(fail);
}

function allowInterruption(): void {
  state = 'interruptible';
}

async function stop(servers: Registration[]): Promise<void> {
  const longestGraceMs = Math.max(...servers.map(({ graceMs }) => graceMs));
  setTimeout(() => fail('Gave up on shutting down'), 2 * longestGraceMs).unref();

  await Promise.all(servers.map(({ closeServer }) => closeServer()));
  await drain();
  // Two servers may share one function, and a pool may refuse to be closed twice.
  const poolClosers = new Set(servers.map(({ closePools }) => closePools));
  await Promise.all(Array.from(poolClosers, (closePools) => closePools()));
  disconnectWorker();
}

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

function checkArguments(server: Server, closePools: unknown, graceMs: unknown): void {
  if (typeof server?.listen !== 'function' || typeof server.close !== 'function') {
    throw invalid(CALLER, 'server', server, 'Pass the server that app.listen() returns.');
  }
  expectFunction(CALLER, 'closePools', closePools);
  if (typeof graceMs === 'number' && graceMs >= 1 && graceMs <= MAX_GRACE_MS) return;
  throw invalid(CALLER, 'graceMs', graceMs, `Pass milliseconds from 1 to ${MAX_GRACE_MS}.`);
}
