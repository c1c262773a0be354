import type { Outcome } from '../record/end-tracker';
import { runInArrivalContext } from '../context/other-libraries';
import { deriveScope, type Scope } from '../context/scope';
import { CleanupCall } from '../record/cleanup-call';
import { emitAppError } from '../errors';
import { disposeOfValue } from './disposal';

/**
 * Calls an `onEnd` callback or a `dispose` function, and then disposes of the values that it
 * created. The callback sees the `ctx.state` of `scope`, and is outside every transaction. If it
 * fails, the error goes to the app's `error` event, so this function never rejects.
 */
export async function runCleanupCall(
  scope: Scope,
  kind: 'onEnd' | 'dispose',
  callback: (outcome: Outcome) => unknown,
): Promise<void> {
  const { record, branch } = scope;
  const call = new CleanupCall(kind === 'onEnd');

  // We may be in another request's async context here, for example if that request called
  // `res.end()` on this one's long poll. Tracing libraries must see this request's trace.
  await runInArrivalContext(deriveScope(record, { branch, cleanupCall: call }), async () => {
    try {
      await callback(record.tracker.outcome);
    } catch (error) {
      void emitAppError(record.ctx, error);
    }
  });
  call.finish();
  for (const entry of call.createdValues.reverse()) await disposeOfValue(record, entry);
}
