import { requireScope } from '../context/current-ctx';
import { runInArrivalContext } from '../context/other-libraries';
import { deriveScope, type Scope } from '../context/scope';
import { expectFunction } from '../errors';
import type { CleanupTask, Outcome } from './end-tracker';
import type { RequestRecord } from './record';
import { reportError } from './report-error';

/**
 * Calls `fn` once, when the request has ended: its middleware has settled, its response has
 * closed, and its background work has finished. If it has already ended, `fn` runs at once.
 *
 * Callbacks run last in, first out, and each one is awaited. If a callback throws or rejects, the
 * error goes to the app's `error` event, and the other callbacks still run.
 *
 * @throws `ERR_NO_CTX` outside a request or job.
 * @example
 * onEnd(({ error, aborted }) => log.info({ error, aborted }, 'done'));
 */
export function onEnd(fn: (outcome: Outcome) => unknown): void {
  expectFunction('onEnd()', 'fn', fn);
  const scope = requireScope('onEnd()');
  scope.record.tracker.addCleanupTask(() => runCleanupCall(scope, 'onEnd', fn));
}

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
    for (const dispose of call.disposals.reverse()) await dispose();
    return;
  }
  // A listener can run before the end. The rest of the request then shares the values it created.
  for (const dispose of call.disposals) tracker.addCleanupTask(dispose);
}

/**
 * One call of a function that may use `perRequest` values after the request has ended: an `onEnd`
 * callback, a `dispose` function or a listener for `error` on the app or for `close` on `req`.
 */
export class CleanupCall {
  running = true;
  readonly finished: Promise<void>;
  /** These dispose of the values that were created during the call, once it has finished. */
  readonly disposals: CleanupTask[] = [];
  /** A `dispose` function may not, because two of them could create each other's value forever. */
  readonly mayCreateValues: boolean;
  /** How many `error` listeners have led to this call, including the call itself. */
  readonly errorDepth: number;
  private resolveFinished!: () => void;

  /** `cause` is the call, if any, whose code has led to this one. */
  constructor(kind: 'onEnd' | 'dispose' | 'error' | 'close', cause?: CleanupCall) {
    this.mayCreateValues = kind !== 'dispose';
    this.errorDepth = (cause?.errorDepth ?? 0) + (kind === 'error' ? 1 : 0);
    this.finished = new Promise((resolve) => {
      this.resolveFinished = resolve;
    });
  }

  finish(): void {
    this.running = false;
    this.resolveFinished();
  }
}
