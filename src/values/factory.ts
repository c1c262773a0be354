import type { Context } from 'koa';
import { deriveScope, type Scope } from '../context/scope';
import { isThenable, startInScope } from '../context/storage';
import { runCleanupCall } from '../request/cleanup';
import type { Outcome } from '../request/end-tracker';
import { disposeOfValue } from './disposal';
import { runningCleanupCall, type ValueEntry } from './entry';

/** Calls the factory of a `perRequest` value, fills in `entry`, and schedules the disposal. */
export function runFactory(
  scope: Scope,
  entry: ValueEntry,
  factory: (ctx: Context) => unknown,
  dispose: ((value: unknown, outcome: Outcome) => unknown) | undefined,
): unknown {
  const { record } = scope;
  let resolvedValue: unknown;

  function succeed(value: unknown): void {
    resolvedValue = value;
    entry.status = 'made';
  }

  function fail(): void {
    entry.status = 'failed';
  }

  if (dispose) {
    const disposeScope = deriveScope(record, { cleanupCall: scope.cleanupCall });
    const callDispose = (): Promise<void> =>
      runCleanupCall(disposeScope, 'dispose', (outcome) => dispose(resolvedValue, outcome));
    entry.dispose = callDispose;
    scheduleDisposal(scope, entry);
  }

  // The whole request shares the value, so the factory does not see the caller's `withState`
  // branch. It does stay in the caller's database transaction, so it needs no second connection.
  const factoryScope = deriveScope(scope, { branch: undefined, valueBeingCreated: entry });
  try {
    entry.value = startInScope(factoryScope, () => factory(record.ctx));
  } catch (error) {
    fail();
    throw error;
  }
  if (isThenable(entry.value)) entry.value.then(succeed, fail);
  else succeed(entry.value);
  return entry.value;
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
