/**
 * Counts the requests and jobs that `drain()` has to wait for, in one app or in the whole process.
 * It keeps no list of them, so that a request that never settles can be garbage-collected.
 */
export class BusyCounter {
  count = 0;
  /** Each listener is called when the count goes down. */
  readonly listeners = new Set<() => void>();

  /** The counter of an app has the counter of the process as its parent. */
  constructor(readonly parent?: BusyCounter) {}

  add(change: number): void {
    this.count += change;
    this.parent?.add(change);
    if (change < 0) for (const listener of this.listeners) listener();
  }
}

export interface Counters {
  readonly process: BusyCounter;
  readonly apps: WeakMap<object, BusyCounter>;
}

/**
 * The counters are global, so that every installed copy of the package uses the same ones.
 * @frozenAcrossVersions
 */
const COUNTERS = Symbol.for('koa-ambient.tallies');

let counters: Counters | undefined;

/** The counter of an app. Without an app, the counter of the process. */
export function busyCounterOf(app: object | undefined): BusyCounter {
  counters ??= findOrCreateCounters();
  if (!app) return counters.process;

  let counter = counters.apps.get(app);
  if (!counter) {
    counter = new BusyCounter(counters.process);
    counters.apps.set(app, counter);
  }
  return counter;
}

function findOrCreateCounters(): Counters {
  const globals = globalThis as { [COUNTERS]?: Counters };
  globals[COUNTERS] ??= { process: new BusyCounter(), apps: new WeakMap() };
  return globals[COUNTERS];
}
