import { CREATED_VALUES, RECORD } from '../compat/shared-field-names';
import type { Outcome } from '../record/end-tracker';
import { runInArrivalContext } from '../context/other-libraries';
import { endTrackerOf } from '../record/request-record';
import { type Scope, scopeForCleanupCall } from '../context/scope';
import type { CleanupCall } from '../record/types';
import { emitAppError } from '../errors';
import { disposeOfValue } from './disposal';

/**
 * Calls an `onEnd` callback or a `dispose` function, and then disposes of the values that it
 * created. The callback sees the `ctx.state` of `scope`, and is outside every transaction. If it
 * fails, the error goes to the app's `error` event, so this function never rejects.
 */
export async function runCleanupCall(
  scope: Scope,
  kind: CleanupCall['kind'],
  callback: (outcome: Outcome) => unknown,
): Promise<void> {
  const record = scope[RECORD];
  let resolveFinished!: () => void;
  const finished = new Promise<void>((resolve) => {
    resolveFinished = resolve;
  });
  const call: CleanupCall = { kind, running: true, finished, [CREATED_VALUES]: [] };

  // We may be in another request's async context here, for example if that request called
  // `res.end()` on this one's long poll. Tracing libraries must see this request's trace.
  await runInArrivalContext(scopeForCleanupCall(scope, call), async () => {
    try {
      await callback(endTrackerOf(record).outcome);
    } catch (error) {
      void emitAppError(record.ctx, error);
    }
  });
  call.running = false;
  resolveFinished();
  for (const entry of call[CREATED_VALUES].reverse()) await disposeOfValue(record, entry);
}
