import { runInArrivalContext } from '../context/other-libraries';
import { deriveScope, type Scope } from '../context/scope';
import { CleanupCall } from '../record/cleanup-call';
import type { Outcome } from '../record/end-tracker';
import type { RequestRecord } from '../record/request-record';
import { disposeOfValue } from './disposal';
import { reportError } from './report-error';

/**
 * Calls an `onEnd` callback or a `dispose` function that was added in `scope`, and then disposes of
 * the values that it created. If the callback fails, the error goes to the app's `error` event, so
 * this function never rejects.
 */
export async function runCleanupCall(
  scope: Scope,
  kind: 'onEnd' | 'dispose',
  callback: (outcome: Outcome) => unknown,
): Promise<void> {
  const { record } = scope;
  const call = new CleanupCall(kind, scope.cleanupCall);
  const callScope = scopeForCleanupCall(scope, call);

  // We may be in another request's async context here, for example if that request called
  // `res.end()` on this one's long poll. Tracing libraries must see this request's trace.
  await runInArrivalContext(callScope, async () => {
    try {
      await callback(record.tracker.outcome);
    } catch (error) {
      reportError(callScope, error);
    }
  });
  call.finish();
  await disposeOfCreatedValues(record, call);
}

/** A clean-up call sees the `ctx.state` of `scope`, and is outside every transaction. */
export function scopeForCleanupCall({ record, branch }: Scope, cleanupCall: CleanupCall): Scope {
  return deriveScope(record, { branch, cleanupCall });
}

export async function disposeOfCreatedValues(
  record: RequestRecord,
  call: CleanupCall,
): Promise<void> {
  const { tracker } = record;
  if (tracker.isOver()) {
    for (const entry of call.createdValues.reverse()) await disposeOfValue(record, entry);
    return;
  }
  // A listener can run before the end. The rest of the request then shares the values it created.
  for (const entry of call.createdValues) {
    tracker.addCleanupTask(() => disposeOfValue(record, entry));
  }
}
