// The whole request shares a value, so its factory sees the request's own `ctx.state`. A caller for
// whom `withState` or `pushState` has changed a key that the factory reads must not get that value.
import type { Scope } from '../context/scope';
import type { PushedValue, State, StateBranch } from '../context/state';
import { show } from '../errors';
import { type ValueEntry, withDependencies } from './entry';

/** The keys that one call of a factory has read. */
export class StateReads {
  /** For each key, the `pushState` call whose value the factory saw, if any. */
  readonly keys = new Map<PropertyKey, PushedValue | undefined>();
  private readonly proxies = new WeakMap<State, State>();

  constructor(
    private readonly root: StateBranch,
    private readonly entry: ValueEntry,
  ) {}

  /** Returns `state` as the factory gets it. */
  watch(state: State): State {
    const proxy =
      this.proxies.get(state) ??
      new Proxy(state, {
        get: (_, key) => this.noteRead(state, key)[key],
        has: (_, key) => key in this.noteRead(state, key),
        set: (_, key, value) => Reflect.set(state, key, value),
      });
    this.proxies.set(state, proxy);
    return proxy;
  }

  /** Returns `value`, or the real state if the factory has returned what `watch` gave it. */
  unwrap(value: unknown): unknown {
    return value === this.proxies.get(this.root.state) ? this.root.state : value;
  }

  private noteRead(state: State, key: PropertyKey): State {
    const { root, entry } = this;
    if (entry.status !== 'pending' || this.keys.has(key)) return state;
    // The factory may call `withState` or `pushState` itself, and then reads its own value.
    const pushed = root.pushes?.findLast((it) => it.key === key);
    if (!Object.is(state[key], root.state[key]) || pushed?.factory === entry) return state;

    this.keys.set(key, pushed);
    for (const caller of entry.callers ?? []) {
      if (!Object.is(caller.state[key], state[key])) throw changedKeyError(key);
    }
    return state;
  }
}

/** Returns a key that has another value in `scope` than it had for the factory of `entry`. */
export function findChangedKey(scope: Scope, entry: ValueEntry): PropertyKey | undefined {
  const { rootBranch } = scope.record;
  // Only `withState`, `pushState` and a watched factory create the root branch.
  if (!rootBranch) return undefined;
  const callers = callersOf(scope, rootBranch);
  for (const { stateReads, usualKeys } of withDependencies(entry)) {
    for (const key of stateReads?.keys.keys() ?? usualKeys ?? []) {
      const pushed = stateReads?.keys.get(key);
      const seen = pushed ? pushed.value : unpushedValue(rootBranch, key);
      if (callers.some(({ state }) => !Object.is(state[key], seen))) return key;
    }
  }
  return undefined;
}

/** Makes the running factories behind `entry` check their later reads for the code in `scope`. */
export function addCaller(scope: Scope, entry: ValueEntry): void {
  const { rootBranch } = scope.record;
  if (!rootBranch || entry.status !== 'pending') return;
  const callers = callersOf(scope, rootBranch);
  for (const each of withDependencies(entry)) {
    if (each.status !== 'pending') continue;
    each.callers ??= new Set();
    for (const caller of callers) each.callers.add(caller);
  }
}

export function changedKeyError(key: PropertyKey): Error {
  return new Error(
    `A perRequest factory reads ${show(key)} of ctx.state, but withState() or pushState() gives ` +
      'that key another value here, and the whole request shares one result. Let the factory ' +
      'return a Map with a value for each key, or run this code in runInCtx({ state }, fn).',
  );
}

/** A factory asks for other values on behalf of its own callers. */
function callersOf({ branch, valueBeingCreated }: Scope, root: StateBranch): StateBranch[] {
  if (branch) return [branch];
  const callers = valueBeingCreated?.status === 'pending' && valueBeingCreated.callers;
  return callers ? [...callers] : [root];
}

function unpushedValue({ pushes, state }: StateBranch, key: PropertyKey): unknown {
  const oldest = pushes?.find((it) => it.key === key);
  return oldest ? oldest.covered?.value : state[key];
}
