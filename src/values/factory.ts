import type { Context } from 'koa';
import { deriveScope, type Scope } from '../context/scope';
import { canBranch, rootBranchOf } from '../context/state';
import { isThenable, startInScope } from '../context/storage';
import { runCleanupCall } from '../request/cleanup';
import type { Outcome } from '../request/end-tracker';
import { disposeOfValue } from './disposal';
import { runningCleanupCall, type ValueEntry } from './entry';
import { addCaller, StateReads } from './state-reads';

/** One call of `perRequest()`. */
export interface Definition {
  readonly create: (ctx: Context) => unknown;
  readonly dispose: ((value: unknown, outcome: Outcome) => unknown) | undefined;
  /** The keys of `ctx.state` that the factory read in its first successful call. */
  usualKeys?: readonly PropertyKey[];
}

/** Calls the factory of a `perRequest` value, fills in `entry`, and schedules the disposal. */
export function runFactory(scope: Scope, entry: ValueEntry, definition: Definition): unknown {
  const { record } = scope;
  const { create, dispose } = definition;

  function succeed(value: unknown): void {
    entry.resolvedValue = value;
    entry.status = 'made';
    if (entry.stateReads) definition.usualKeys ??= [...entry.stateReads.keys.keys()];
  }

  function fail(): void {
    entry.status = 'failed';
  }

  if (dispose) {
    const disposeScope = deriveScope(record, { cleanupCall: scope.cleanupCall });
    const callDispose = (): Promise<void> =>
      runCleanupCall(disposeScope, 'dispose', (outcome) => dispose(entry.resolvedValue, outcome));
    entry.dispose = callDispose;
    scheduleDisposal(scope, entry);
  }
  watchState(scope, entry, definition);

  // The whole request shares the value, so the factory does not see the caller's `withState`
  // branch. It does stay in the caller's database transaction, so it needs no second connection.
  const factoryScope = deriveScope(scope, { branch: undefined, valueBeingCreated: entry });
  try {
    const value = startInScope(factoryScope, () => create(record.ctx));
    entry.value = entry.stateReads ? entry.stateReads.unwrap(value) : value;
  } catch (error) {
    fail();
    throw error;
  }
  if (isThenable(entry.value)) entry.value.then(succeed, fail);
  else succeed(entry.value);
  return entry.value;
}

/**
 * Watching is slow, so a request pays for it only after it has used `withState` or `pushState`. The
 * factory's first call in the process is watched too, and speaks for the calls that are not.
 */
function watchState(scope: Scope, entry: ValueEntry, { usualKeys }: Definition): void {
  const { record } = scope;
  entry.usualKeys = usualKeys;
  if (!record.rootBranch && (usualKeys || !canBranch(record.ctx))) return;
  entry.stateReads = new StateReads(rootBranchOf(record), entry);
  addCaller(scope, entry);
}

/**
 * A value is disposed of when the request ends. If a clean-up call created the value, it is
 * disposed of when that call has finished.
 */
function scheduleDisposal(scope: Scope, entry: ValueEntry): void {
  const { record } = scope;
  const cleanupCall = runningCleanupCall(scope);
  const dispose = (): Promise<void> => disposeOfValue(record, entry);
  if (cleanupCall) cleanupCall.disposals.push(dispose);
  else record.tracker.addCleanupTask(dispose);
}
