import { startUpContext } from '../context/other-libraries';
import { busyCounterOf } from '../request/busy-counter';
import { drain } from '../request/drain';
import type { ServerCloser } from './close-server';
import {
  followPrimary,
  leavePrimary,
  runningWorkers,
  stopWorkers,
  untilWorkersExit,
} from './cluster';
import { shutdownController } from './shutdown-signal';
import { fail, TimeLimit } from './time-limit';

/** npm and a cluster's primary pass on a signal that the terminal has already delivered. */
const DUPLICATE_SIGNAL_MS = 1000;

/** A process has one shutdown, so that no pool closes while any server can still take a request. */
export class Shutdown {
  private readonly servers: ServerCloser[] = [];
  /** Two servers may share one `closePools`, and a pool may refuse to be closed twice. */
  private readonly closePools = new Set<() => unknown>();
  private readonly calls = new Map<() => unknown, Promise<unknown>>();
  private readonly waitForOtherWorkers = followPrimary(() => this.ignoreDuplicateSignals());
  private graceMs = 0;
  private runs = 0;
  private hasFailed = false;
  /** This exists from the first signal on. */
  private limit: TimeLimit | undefined;
  private duplicateTimer: NodeJS.Timeout | undefined;
  private isInterruptible = false;

  constructor() {
    for (const signal of ['SIGTERM', 'SIGINT'] as const) {
      // The listener would inherit the caller's job, and `drain` does not wait for its own job.
      process.on(signal, () => startUpContext.runInAsyncScope(() => this.onSignal(signal)));
    }
  }

  add(server: ServerCloser | null, closePools: () => unknown, graceMs: number): void {
    if (server) this.servers.push(server);
    this.closePools.add(closePools);
    this.graceMs = Math.max(this.graceMs, graceMs);
    // The signal may have come while the app was still starting this server.
    const { limit } = this;
    if (limit) startUpContext.runInAsyncScope(() => this.run(limit)).catch(fail);
  }

  private onSignal(signal: NodeJS.Signals): void {
    if (this.isInterruptible) fail('Stopped by a second signal');
    if (this.limit) return;
    this.ignoreDuplicateSignals();
    // A primary has to outlast its workers, whose time starts later, and then close its own pools.
    this.limit = new TimeLimit((runningWorkers().length > 0 ? 3 : 2) * this.graceMs);
    stopWorkers(signal, (reason) => this.noteFailure(reason));
    this.run(this.limit).catch(fail);
    shutdownController.abort();
  }

  private ignoreDuplicateSignals(): void {
    this.isInterruptible = false;
    const allowInterruption = (): void => {
      this.isInterruptible = this.duplicateTimer === timer;
    };
    // After a stall of the event loop, timers run before signals. `setImmediate` runs after them,
    // so a duplicate that has been waiting is still ignored.
    const timer = setTimeout(() => setImmediate(allowInterruption), DUPLICATE_SIGNAL_MS).unref();
    this.duplicateTimer = timer;
  }

  /** A call of `stopOnSignal` after the signal starts a new run, which takes over. */
  private async run(limit: TimeLimit): Promise<void> {
    this.runs++;
    const { runs } = this;
    for (const [describe, step] of this.steps()) {
      limit.startStep(describe);
      await step();
      if (this.runs > runs) return;
    }
    if (this.hasFailed) process.exit(1);
    limit.allowExit();
    leavePrimary();
  }

  private steps(): [describe: () => string, step: () => Promise<unknown>][] {
    const connections = () => this.servers.reduce((sum, server) => sum + server.connections(), 0);
    return [
      [() => `the server to close (open connections: ${connections()})`, () => this.closeServers()],
      [() => `the workers to exit (running workers: ${runningWorkers().length})`, untilWorkersExit],
      [() => `drain() (unfinished requests and jobs: ${busyCounterOf(undefined).count})`, drain],
      [() => 'closePools', () => this.callEachOnce([...this.closePools])],
    ];
  }

  /**
   * A client that is told to close its connection reconnects at once. While anything still listens,
   * the new connection would wait in the backlog, and be reset when the listener closes.
   */
  private async closeServers(): Promise<void> {
    const servers = [...this.servers];
    await this.callEachOnce(servers.map((server) => server.stopListening));
    await this.waitForOtherWorkers(this.graceMs / 2);
    await this.callEachOnce(servers.map((server) => server.closeConnections));
  }

  /** Waits for all the functions, even if one of them fails. */
  private async callEachOnce(functions: (() => unknown)[]): Promise<void> {
    for (const fn of functions) if (!this.calls.has(fn)) this.calls.set(fn, this.call(fn));
    await Promise.all(functions.map((fn) => this.calls.get(fn)!));
  }

  private async call(fn: () => unknown): Promise<void> {
    try {
      await fn();
    } catch (error) {
      this.noteFailure(error);
    }
  }

  private noteFailure(reason: unknown): void {
    console.error(reason);
    this.hasFailed = true;
  }
}
