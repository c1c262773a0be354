// Transactions also work where there is no request. Their frames are then kept in a storage of
// their own, because every copy of the package takes whatever is in the shared one for a request.
import { AsyncLocalStorage } from 'node:async_hooks';
import { busyCounterOf } from '../record/busy-counter';
import type { Scope, TransactionFrame } from './scope';
import { currentScope, type Started, startInScope } from './storage';

/** Work that `drain()` waits for, although it belongs to no request or job. */
export interface Task {
  busy: boolean;
}

export interface NoRequestScope {
  readonly record?: undefined;
  readonly branch?: undefined;
  readonly transaction?: TransactionFrame | undefined;
  /** The tasks that the code started in. */
  readonly tasks: readonly Task[];
}

export type AnyScope = Scope | NoRequestScope;

const OUTERMOST: NoRequestScope = { tasks: [] };

/** It costs nothing until its first `run`. A request's scope takes precedence over it. */
const storage = new AsyncLocalStorage<NoRequestScope | undefined>();

export function currentAnyScope(): AnyScope {
  return currentScope() ?? storage.getStore() ?? OUTERMOST;
}

/** Like `startInScope`, with or without a request. */
export function startInAnyScope<T>(scope: AnyScope, fn: () => T): Started<T> {
  if (scope.record) return startInScope(scope, fn);
  return storage.run(scope, () => startInScope(undefined, fn));
}

/** Like `startInScope`, with no request, transaction or task. */
export function startInNoScope<T>(fn: () => T): Started<T> {
  return storage.getStore() ? startInAnyScope(OUTERMOST, fn) : startInScope(undefined, fn);
}

/** Makes `drain()` wait for `work`, unless it is called in the scope that `work` is given. */
export async function runAsTask<T>(
  scope: NoRequestScope,
  work: (scope: NoRequestScope) => Promise<T>,
): Promise<T> {
  const task = { busy: true };
  const tasks = [...scope.tasks.filter(({ busy }) => busy), task];
  const counter = busyCounterOf(undefined);
  counter.add(1);
  try {
    return await work({ tasks, transaction: scope.transaction });
  } finally {
    task.busy = false;
    counter.add(-1);
  }
}
