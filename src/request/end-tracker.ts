import type { BusyCounter } from './busy-counter';

/** How a request ended. `onEnd` callbacks and `dispose` functions receive it. */
export interface Outcome {
  /**
   * The error that no middleware caught, the error that made the response fail, or an
   * `ERR_END_TIMEOUT` error if `endTimeout` ended the request. Otherwise `undefined`.
   */
  error: unknown;
  /** Whether the connection closed before the whole response was handed to the network. */
  aborted: boolean;
}

/** Something to do when the request has ended, such as an `onEnd` callback. It never rejects. */
export type CleanupTask = () => Promise<void>;

/**
 * Decides when a request or job has ended, and then runs its clean-up tasks.
 *
 *     active ──▶ cleanup ──▶ done
 *
 * A request leaves `active` when its middleware has settled, its response has closed and every
 * hold has been released, or when `forceEnd` is called. It is `done` when its tasks have run.
 *
 * In any phase, a request may be "busy", which means that `drain()` waits for it. See
 * `hasUnfinishedWork`.
 */
export class EndTracker {
  /** Set if a time limit forced the end. */
  timeoutError: Error | undefined;

  private phase: 'active' | 'cleanup' | 'done' = 'active';
  /** `responded` means that the middleware has called `res.end()`, but has not settled. */
  private middleware: 'running' | 'responded' | 'settled' = 'running';
  private isResponseClosed = false;
  private holds = 0;
  private error: unknown;
  private aborted = false;
  private isBusy = false;

  // Most requests need none of these, so they are created on first use.
  private tasks: CleanupTask[] | undefined;
  private trackedWork: Set<Promise<void>> | undefined;
  /** One for each open transaction: the function that rolls it back. */
  private rollbacks: Set<CleanupTask> | undefined;
  /** The `resolve` functions of the promises that `finished()` has returned. */
  private waiters: (() => void)[] | undefined;
  private timers: Timers | undefined;
  private abortController: AbortController | undefined;

  constructor(private readonly counter: BusyCounter) {
    this.updateBusy();
  }

  get outcome(): Outcome {
    return { error: this.timeoutError ?? this.error, aborted: this.aborted };
  }

  /** The value of `ctx.signal`. */
  get signal(): AbortSignal {
    this.abortController ??= new AbortController();
    if (this.aborted) this.abortController.abort();
    return this.abortController.signal;
  }

  /** Whether `drain()` has to wait for this request. */
  get busy(): boolean {
    return this.isBusy;
  }

  /** Whether the request has ended. Its clean-up may still be running. */
  isOver(): boolean {
    return this.phase !== 'active';
  }

  hasTrackedWorkOrTransaction(): boolean {
    return Boolean(this.trackedWork?.size || this.rollbacks?.size);
  }

  /** An error of the middleware takes priority over an error of the response. */
  middlewareFailed(error: unknown): void {
    this.error = error;
  }

  responseFailed(error: unknown): void {
    this.error ??= error;
  }

  /** Middleware that ends the response itself may never settle, so it no longer counts as busy. */
  middlewareEndedResponse(): void {
    if (this.middleware === 'running') this.middleware = 'responded';
    this.advance();
  }

  middlewareSettled(): void {
    this.middleware = 'settled';
    this.advance();
  }

  responseClosed(delivered: boolean): void {
    this.aborted = !delivered;
    // Abort the signal first, so that its listeners can still use the request's values.
    if (this.aborted) this.abortController?.abort();
    this.isResponseClosed = true;
    this.advance();
  }

  /**
   * Keeps an active request from ending until the returned function is called. A transaction passes
   * `rollBack`, which `forceEnd` calls before any task. Such a hold also makes the request busy.
   */
  hold(rollBack?: CleanupTask): () => void {
    this.holds++;
    if (rollBack) {
      this.rollbacks ??= new Set();
      this.rollbacks.add(rollBack);
      this.updateBusy();
    }

    let isReleased = false;
    return () => {
      if (isReleased) return;
      isReleased = true;
      this.holds--;
      if (rollBack) this.rollbacks?.delete(rollBack);
      this.advance();
    };
  }

  /**
   * Makes `finished()` and `drain()` wait for `work`, which must not reject. Unlike a hold, this
   * does not keep the request from ending.
   */
  track(work: Promise<void>): void {
    this.trackedWork ??= new Set();
    this.trackedWork.add(work);
    this.updateBusy();
    void work.then(() => {
      this.trackedWork?.delete(work);
      this.advance();
    });
  }

  /**
   * Adds a clean-up task. Tasks run last in, first out. A task added after the end runs at once.
   */
  addCleanupTask(task: CleanupTask): void {
    if (this.phase === 'active') {
      this.tasks ??= [];
      this.tasks.push(task);
      this.updateBusy();
      return;
    }
    const running = task();
    // If other tasks have yet to run, they wait for this one.
    this.tasks?.push(() => running);
    this.track(running);
  }

  /** Resolves when the request is `done`, with no tracked work or open transaction left. */
  finished(): Promise<void> {
    return new Promise((resolve) => {
      this.waiters ??= [];
      this.waiters.push(resolve);
      this.advance();
    });
  }

  /** Calls `callback` in `ms` milliseconds. The timer is cleared when the request ends. */
  setTimer(ms: number, callback: () => void): void {
    this.timers ??= new Timers();
    this.timers.add(ms, callback);
    this.updateBusy();
  }

  /**
   * Ends an active request without waiting for its middleware, its holds or the work tracked so
   * far. `reportError` must not throw. It runs first, so it can still use the request's values, and
   * can add new work.
   */
  forceEnd(error: Error, reportError: () => void): void {
    const rollbacks = [...(this.rollbacks ?? [])];
    this.timeoutError = error;
    this.rollbacks = undefined;
    this.trackedWork = undefined;
    reportError();

    // This task is added last, so it runs first.
    this.addCleanupTask(async () => {
      await Promise.all(rollbacks.map((rollBack) => rollBack()));
    });
    this.end();
  }

  /** Makes whichever transitions have become possible. */
  private advance(): void {
    if (this.phase === 'active' && this.canEnd()) this.end();
    if (this.phase === 'done' && !this.hasTrackedWorkOrTransaction()) this.resolveWaiters();
    this.updateBusy();
  }

  private canEnd(): boolean {
    return this.middleware === 'settled' && this.isResponseClosed && this.holds === 0;
  }

  private end(): void {
    this.timers?.clear();
    this.phase = this.tasks ? 'cleanup' : 'done';
    if (this.tasks) void this.runTasks(this.tasks);
  }

  private async runTasks(tasks: CleanupTask[]): Promise<void> {
    while (tasks.length > 0) await tasks.pop()!();
    this.tasks = undefined;
    this.phase = 'done';
    this.advance();
  }

  private resolveWaiters(): void {
    if (this.waiters) for (const resolve of this.waiters) resolve();
    this.waiters = undefined;
  }

  /**
   * An open response alone does not make a request busy. If it did, an event stream with nothing
   * to clean up would block a shutdown.
   */
  private hasUnfinishedWork(): boolean {
    if (this.phase === 'active' && this.middleware === 'running') return true;
    return (
      this.hasTrackedWorkOrTransaction() || this.tasks !== undefined || this.waiters !== undefined
    );
  }

  private updateBusy(): void {
    const isBusy = this.hasUnfinishedWork();
    this.timers?.keepProcessAlive(isBusy);
    if (isBusy === this.isBusy) return;
    this.isBusy = isBusy;
    this.counter.add(isBusy ? 1 : -1);
  }
}

/** The timers of one request. They keep the process alive only while the request is busy. */
export class Timers {
  private readonly timers: NodeJS.Timeout[] = [];

  add(ms: number, callback: () => void): void {
    this.timers.push(setTimeout(callback, ms));
  }

  keepProcessAlive(isNeeded: boolean): void {
    for (const timer of this.timers) {
      // Under jsdom, a timer is a number and has neither method.
      if (isNeeded) timer.ref?.();
      else timer.unref?.();
    }
  }

  clear(): void {
    for (const timer of this.timers.splice(0)) clearTimeout(timer);
  }
}
