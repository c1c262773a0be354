// The whole request shares a value, so its factory sees the request's own `ctx.state`. A caller for
// whom `withState` or `pushState` has changed a key that the factory reads must not get that value.
import type { Scope } from '../context/scope';
import type { PushedValue, State, StateBranch } from '../context/state';
import { show } from '../errors';
import { type ValueEntry, withDependencies } from './entry';

/** The keys that one call of a factory has read. */
export class StateReads {
  /** For each key, the `pushState` call whose value the factory saw, if any. */
  readonly pushesByKey = new Map<PropertyKey, PushedValue | undefined>();
  private proxy: { state: State; watched: State } | undefined;

  constructor(
    private readonly root: StateBranch,
    private readonly entry: ValueEntry,
  ) {}

  /** Returns a proxy for `state` that notes each key that the factory reads. */
  watch(state: State): State {
    if (this.proxy?.state !== state) this.proxy = { state, watched: this.createProxy(state) };
    return this.proxy.watched;
  }

  private createProxy(state: State): State {
    const trap =
      <T>(read: (state: State, key: PropertyKey) => T) =>
      (_: State, key: PropertyKey): T => {
        this.checkRead(state, key);
        return read(state, key);
      };
    return new Proxy(state, {
      get: trap(Reflect.get),
      has: trap(Reflect.has),
      getOwnPropertyDescriptor: trap(Reflect.getOwnPropertyDescriptor),
      set: (_, key, value) => Reflect.set(state, key, value),
    });
  }

  /** Notes the read. It throws if the key has another value for code that waits for the factory. */
  private checkRead(state: State, key: PropertyKey): void {
    const { root, entry } = this;
    if (entry.status !== 'pending' || this.pushesByKey.has(key)) return;
    // The factory may call `withState` or `pushState` itself, and then reads its own value.
    const pushed = root.pushes?.findLast((it) => it.key === key);
    if (!Object.is(state[key], root.state[key]) || pushed?.factory === entry) return;

    this.pushesByKey.set(key, pushed);
    for (const branch of entry.callerBranches ?? []) {
      if (!Object.is(branch.state[key], state[key])) throw changedKeyError(key);
    }
  }
}

/** Returns a key that has another value in `scope` than it had for the factory of `entry`. */
export function findChangedKey(scope: Scope, entry: ValueEntry): PropertyKey | undefined {
  const { rootBranch } = scope.record;
  // Without a root branch, the request has used neither `withState` nor `pushState`.
  if (!rootBranch) return undefined;
  const callers = callersOf(scope, rootBranch);
  for (const { stateReads, keysOfFirstCall } of withDependencies(entry)) {
    for (const key of stateReads?.pushesByKey.keys() ?? keysOfFirstCall ?? []) {
      const pushed = stateReads?.pushesByKey.get(key);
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
    each.callerBranches ??= new Set();
    for (const caller of callers) each.callerBranches.add(caller);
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
  const callers = valueBeingCreated?.status === 'pending' && valueBeingCreated.callerBranches;
  return callers ? [...callers] : [root];
}

/** The value that `key` would have without `pushState`. */
function unpushedValue({ pushes, state }: StateBranch, key: PropertyKey): unknown {
  const oldest = pushes?.find((it) => it.key === key);
  return oldest ? oldest.covered?.value : state[key];
}
