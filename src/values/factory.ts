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
  keysOfFirstCall?: readonly PropertyKey[];
}

/** Calls the factory of a `perRequest` value, fills in `entry`, and schedules the disposal. */
export function runFactory(scope: Scope, entry: ValueEntry, definition: Definition): unknown {
  const { record } = scope;
  const { create, dispose } = definition;

  function succeed(value: unknown): void {
    entry.resolvedValue = value;
    entry.status = 'made';
    if (entry.stateReads) definition.keysOfFirstCall ??= [...entry.stateReads.pushesByKey.keys()];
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
    entry.value = startInScope(factoryScope, () => create(record.ctx));
  } catch (error) {
    fail();
    throw error;
  }
  if (isThenable(entry.value)) entry.value.then(succeed, fail);
  else succeed(entry.value);
  return entry.value;
}

/**
 * Notes which keys of `ctx.state` the factory reads. That is slow, so it is done only in a request
 * that has used `withState` or `pushState`, and in the factory's first call in the process. We
 * assume that every other call reads the same keys as the first.
 */
function watchState(scope: Scope, entry: ValueEntry, { keysOfFirstCall }: Definition): void {
  const { record } = scope;
  entry.keysOfFirstCall = keysOfFirstCall;
  const isFirstCall = !keysOfFirstCall && canBranch(record.ctx);
  if (!isFirstCall && !record.rootBranch) return;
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
