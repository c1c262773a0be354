import { shared } from '../shared';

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
    if (change > 0 || this.listeners.size === 0) return;
    for (const listener of this.listeners) listener();
  }
}

const processCounter = shared('processCounter', () => new BusyCounter());
const appCounters = shared('appCounters', () => new WeakMap<object, BusyCounter>());

/** The counter of an app. Without an app, the counter of the process. */
export function busyCounterOf(app: object | undefined): BusyCounter {
  if (!app) return processCounter;
  let counter = appCounters.get(app);
  if (!counter) {
    counter = new BusyCounter(processCounter);
    appCounters.set(app, counter);
  }
  return counter;
}
