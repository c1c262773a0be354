import { type AnyScope, deriveScope } from '../context/scope';
import { currentAnyScope } from '../context/storage';
import { expectApp, expectOptions, invalid } from '../errors';
import { nextTurn } from '../next-turn';
import { shared } from '../shared';
import type { AnyKoa, KoaLike } from '../types';
import { busyCounterOf } from './busy-counter';
import type { RequestRecord } from './record';

/** The options of `drain`. */
export interface DrainOptions<App extends KoaLike = AnyKoa> {
  /** Waits only for the requests and jobs of this app. Default: those of the whole process. */
  app?: App | undefined;
  /** When this signal is aborted, `drain` stops waiting and rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
}

const CALLER = 'drain()';

/** Work that `drain()` waits for, although it belongs to no request or job. */
export interface Task {
  busy: boolean;
}

type Caller = RequestRecord | Task;

/** The callers that are waiting in `drain()`. A caller is listed once for each of its calls. */
const drainingCallers = shared<Caller[]>('drainingCallers', () => []);

/**
 * Resolves when no request or job has middleware, background work or clean-up left to finish. It
 * does not stop anything, and it does not wait for the request that calls it. If several requests
 * call it at the same time, they do not wait for each other.
 *
 * It rejects with the reason of `options.signal` if that signal is aborted first.
 *
 * @example
 * await new Promise((closed) => server.close(closed));
 * await drain({ signal: AbortSignal.timeout(10_000) });
 * await pool.end();
 */
export async function drain(options: DrainOptions<KoaLike> = {}): Promise<void> {
  checkOptions(options);
  const { app, signal } = options;
  const counter = busyCounterOf(app);
  const scope = currentAnyScope();
  const callers: readonly Caller[] = scope.record ? [scope.record] : (scope.tasks ?? []);
  let wakeUp: (() => void) | undefined;

  function isIdle(): boolean {
    if (!callers.some((caller) => isBusy(caller))) return counter.count === 0;
    // A busy request would deadlock if it waited for itself, or for another request in `drain()`.
    return counter.count === new Set(drainingCallers.filter((caller) => isBusy(caller, app))).size;
  }

  function wakeUpIfDone(): void {
    if (isIdle() || signal?.aborted) wakeUp?.();
  }

  drainingCallers.push(...callers);
  counter.listeners.add(wakeUpIfDone);
  signal?.addEventListener('abort', wakeUpIfDone);
  try {
    for (;;) {
      // A request that has just finished can still start more work, from Koa's `error` event.
      await nextTurn();
      signal?.throwIfAborted();
      if (isIdle()) return;
      await new Promise<void>((resolve) => {
        wakeUp = resolve;
      });
    }
  } finally {
    for (const caller of callers) drainingCallers.splice(drainingCallers.indexOf(caller), 1);
    counter.listeners.delete(wakeUpIfDone);
    signal?.removeEventListener('abort', wakeUpIfDone);
  }
}

/** Makes `drain()` wait for `work`, unless it is called in the scope that `work` is given. */
export async function runAsTask<T>(
  scope: AnyScope,
  work: (scope: AnyScope) => Promise<T>,
): Promise<T> {
  const task = { busy: true };
  const tasks = [...(scope.tasks ?? []).filter(({ busy }) => busy), task];
  const counter = busyCounterOf(undefined);
  counter.add(1);
  try {
    return await work(deriveScope(scope, { tasks }));
  } finally {
    task.busy = false;
    counter.add(-1);
  }
}

/** With `app`, only the requests and jobs of that app count. */
function isBusy(caller: Caller, app?: KoaLike): boolean {
  if (!('tracker' in caller)) return caller.busy && !app;
  return caller.tracker.busy && (!app || caller.ctx.app === app);
}

function checkOptions(options: DrainOptions<KoaLike>): void {
  expectOptions(CALLER, 'options', options, ['app', 'signal']);
  const { app, signal } = options;
  if (app !== undefined) expectApp(CALLER, app);
  if (signal !== undefined && typeof signal?.throwIfAborted !== 'function') {
    throw invalid(CALLER, 'signal', signal, 'Pass an AbortSignal: AbortSignal.timeout(10_000).');
  }
}
