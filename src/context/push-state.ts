/// <reference lib="esnext.disposable" preserve="true" />
import type { DefaultState } from 'koa';
import { expectRecord } from '../errors';
import { requireScope } from './current-ctx';
import { currentBranch, type PushedValue, type State, type StateBranch } from './state';
import { currentScope } from './storage';

/**
 * Sets `values` on the current `ctx.state`, and returns a `Disposable` that restores the previous
 * values. Parallel code sees the change too, so use `withState` for work that runs in parallel.
 *
 * @throws `ERR_NO_CTX` outside a request or job.
 * @example
 * using _ = pushState({ role: 'admin' });
 */
export function pushState(values: Partial<DefaultState>): Disposable {
  expectRecord('pushState()', 'values', values);
  const branch = currentBranch(requireScope('pushState()').record);
  const ownValues: State = { ...values };
  const pushes = Reflect.ownKeys(ownValues).map((key) => push(branch, key, ownValues[key]));
  return {
    [Symbol.dispose]() {
      // Empty the list, so that a second call does nothing.
      for (const pushed of pushes.splice(0)) undo(branch, pushed);
    },
  };
}

function push(branch: StateBranch, key: PropertyKey, value: unknown): PushedValue {
  const { state } = branch;
  const pushed = {
    state,
    key,
    value,
    factory: currentScope()?.valueBeingCreated,
    covered: Object.getOwnPropertyDescriptor(state, key),
  };
  setProperty(state, key, { value, writable: true, enumerable: true, configurable: true });
  branch.pushes ??= [];
  branch.pushes.push(pushed);
  return pushed;
}

/**
 * Two things make this more than one assignment. Pushes of one key can be undone in any order. And
 * the app may have replaced `ctx.state` with a copy, which then contains the pushed value too.
 */
function undo(branch: StateBranch, pushed: PushedValue): void {
  const { key, covered: previous } = pushed;
  const pushes = branch.pushes ?? [];
  const index = pushes.indexOf(pushed);
  pushes.splice(index, 1);
  const laterPush = pushes.slice(index).find((other) => other.key === key);

  const needsRestoring = (state: State, value: unknown): boolean =>
    state === pushed.state || Object.is(value, pushed.value);

  // Restore the object that we wrote to, unless a later push is still in effect there.
  if (laterPush?.state !== pushed.state) setProperty(pushed.state, key, previous);

  if (laterPush) {
    // Undoing the later push must not bring our value back.
    if (needsRestoring(laterPush.state, laterPush.covered?.value)) {
      laterPush.covered = previous;
    }
  } else if (needsRestoring(branch.state, branch.state[key])) {
    // Restore the current state as well, in case it is a copy.
    setProperty(branch.state, key, previous);
  }
}

function setProperty(
  state: State,
  key: PropertyKey,
  property: PropertyDescriptor | undefined,
): void {
  if (property) Object.defineProperty(state, key, property);
  else delete state[key];
}
