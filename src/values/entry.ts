import type { Scope } from '../context/scope';
import type { StateBranch } from '../context/state';
import type { CleanupCall } from '../request/cleanup';
import type { CleanupTask } from '../request/end-tracker';
import type { Frame } from '../transaction/frames';
import type { StateReads } from './state-reads';

/** A `perRequest` value in one request: the result of one factory call, or of one `set()`. */
export class ValueEntry {
  /** What the factory returned. For an async factory, this is its promise. */
  value: unknown;
  /** The value itself, once its factory has succeeded. */
  resolvedValue: unknown;
  /** `pending` while the factory runs, and `disposed` from the moment that `dispose` is called. */
  status: 'pending' | 'made' | 'failed' | 'disposed' = 'pending';
  /** The values whose factories used this value. They are disposed of first. */
  readonly dependents = new Set<ValueEntry>();
  /** The values that this value's factory used. */
  dependencies?: Set<ValueEntry>;
  /** The clean-up calls that used this value and are still running. Its disposal waits for them. */
  readonly runningCalls = new Set<CleanupCall>();
  /** Calls the user's `dispose` function, if there is one. */
  dispose?: CleanupTask;
  /** The whole disposal, including the wait for the code that still uses the value. */
  disposal?: Promise<void>;
  isDisposalFinished = false;
  isForgotten = false;
  /** Caches the result of `holdsResource` in `expiry.ts`. */
  holdsResource?: boolean;
  /** The versions of `ctx.state` in which `get()` was called while the factory was running. */
  callerBranches?: Set<StateBranch>;
  /** What the factory has read of `ctx.state`. Most calls do not note this. */
  stateReads?: StateReads;
  /** Without `stateReads`, the keys that the factory is assumed to have read. */
  keysOfFirstCall?: readonly PropertyKey[] | undefined;

  constructor(
    /** Whether the factory was called by an `onEnd` callback or another clean-up call. */
    readonly isCreatedInCleanup: boolean,
    /** The transactions in which the factory was called. */
    readonly transaction: Frame | undefined,
  ) {}

  /** Makes the next `get()` call the factory again, also for the values that depend on this one. */
  forget(): void {
    if (this.isForgotten) return;
    this.isForgotten = true;
    for (const dependent of this.dependents) dependent.forget();
  }
}

/**
 * Records that `entry` is used by the `onEnd` callback, `dispose` or factory that is running in
 * `scope`, so that it is not disposed of while that code needs it.
 */
export function recordUse(scope: Scope, entry: ValueEntry): void {
  const cleanupCall = runningCleanupCall(scope);
  if (cleanupCall) addCall(entry, cleanupCall);

  const dependent = scope.valueBeingCreated;
  if (dependent?.status !== 'pending') return;
  if (withDependencies(entry).has(dependent)) {
    // Two unfinished factories would wait for each other forever. A finished value is safe to
    // use, but recording the cycle would make the two disposals wait for each other.
    if (entry.status === 'pending') throw cycleError();
    return;
  }
  addDependent(entry, dependent);
}

/**
 * Lets a value be garbage-collected once its request no longer caches it. Its dependents become
 * direct dependents of the values that it used, so the order of disposal stays the same. A value
 * with a `dispose` function has to be kept.
 */
export function forgetUses(entry: ValueEntry): void {
  if (entry.dispose) return;
  if (entry.status === 'pending') {
    void Promise.allSettled([entry.value]).then(() => forgetUses(entry));
    return;
  }
  for (const dependent of entry.dependents) dependent.dependencies?.delete(entry);
  for (const dependency of entry.dependencies ?? []) {
    dependency.dependents.delete(entry);
    for (const dependent of entry.dependents) addDependent(dependency, dependent);
  }
}

function addCall({ runningCalls }: ValueEntry, call: CleanupCall): void {
  if (runningCalls.has(call)) return;
  runningCalls.add(call);
  // Forget finished calls, because a long request may have any number of `error` events.
  void call.finished.then(() => runningCalls.delete(call));
}

function addDependent(entry: ValueEntry, dependent: ValueEntry): void {
  entry.dependents.add(dependent);
  dependent.dependencies ??= new Set();
  dependent.dependencies.add(entry);
}

/**
 * The `onEnd` callback or `dispose` function that `scope` is in, unless that call has finished.
 * Code can outlive the call, for example in a timer that the call started.
 */
export function runningCleanupCall({ cleanupCall }: Scope): CleanupCall | undefined {
  return cleanupCall?.running ? cleanupCall : undefined;
}

/** `entry`, and the values that its factory used, directly or through other values. */
export function withDependencies(entry: ValueEntry): Set<ValueEntry> {
  // A loop over a set also visits the items that it adds, and visits each of them once.
  const reached = new Set([entry]);
  for (const value of reached) {
    for (const dependency of value.dependencies ?? []) reached.add(dependency);
  }
  return reached;
}

function cycleError(): Error {
  return new Error(
    'perRequest values form a cycle: a factory called get() on a value that is waiting for that ' +
      'factory. Move what the factories share into a value of its own.',
  );
}
