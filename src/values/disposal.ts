// The order in which `perRequest` values are disposed of. If the factory of an `account` value used
// a `connection` value, the account is a "dependent" of the connection, and is disposed of first.
import type { RequestRecord } from '../request/record';
import type { ValueEntry } from './entry';

/**
 * Disposes of a value exactly once, after its dependents.
 *
 * If other code is still using the value, this does not wait for that code, and the disposal
 * follows in the background. Values are disposed of one at a time, so waiting here would block the
 * later disposals. That can deadlock: this value's factory may need a pooled connection that only a
 * later disposal returns.
 */
export async function disposeOfValue(record: RequestRecord, entry: ValueEntry): Promise<void> {
  if (entry.disposal) return;
  // A generator in `ctx.body` is still running, and may use any value.
  if (record.stoppingBodies) {
    record.stoppingBodies.delayDisposal(() => disposeOfValue(record, entry));
    return;
  }
  if (isAbandoned(record, entry)) {
    disposeWhenCreated(record, entry);
    return;
  }

  for (const dependent of dependentsNewestFirst(entry)) {
    // An abandoned dependent is disposed of later, and this value does not wait for it.
    if (isAbandoned(record, dependent)) entry.dependents.delete(dependent);
    await disposeOfValue(record, dependent);
  }

  if (isInUse(entry)) record.tracker.track(disposeOnce(entry));
  else await disposeOnce(entry);
}

/**
 * Whether the factory was already running when `endTimeout` ended the request. That factory may be
 * the code that is stuck, so nothing waits for it.
 */
function isAbandoned(record: RequestRecord, entry: ValueEntry): boolean {
  const hasTimedOut = record.tracker.timeoutError !== undefined;
  return hasTimedOut && entry.status === 'pending' && !entry.isCreatedInCleanup;
}

function disposeWhenCreated(record: RequestRecord, entry: ValueEntry): void {
  void Promise.allSettled([entry.value]).then(() => {
    record.tracker.track(disposeOfValue(record, entry));
  });
}

function disposeOnce(entry: ValueEntry): Promise<void> {
  entry.disposal ??= disposeWhenUnused(entry);
  return entry.disposal;
}

async function disposeWhenUnused(entry: ValueEntry): Promise<void> {
  // This is a loop because other code may start to use the value while we wait.
  while (isInUse(entry)) {
    const cleanupCalls = [...entry.runningCalls].map((call) => call.finished);
    await Promise.allSettled([entry.value, ...cleanupCalls]);
    for (const dependent of dependentsNewestFirst(entry)) {
      await disposeOnce(dependent);
      entry.dependents.delete(dependent);
    }
  }
  if (entry.status === 'made') {
    entry.status = 'disposed';
    // This never rejects. An error of the user's function goes to the app's `error` event.
    await entry.dispose?.();
  }
  entry.isDisposalFinished = true;
}

/** Whether the disposal has to wait: for the value's factory, a clean-up call or a dependent. */
function isInUse(entry: ValueEntry): boolean {
  if (entry.status === 'pending') return true;
  if ([...entry.runningCalls].some((call) => call.running)) return true;
  return [...entry.dependents].some((dependent) => !dependent.isDisposalFinished);
}

function dependentsNewestFirst(entry: ValueEntry): ValueEntry[] {
  return [...entry.dependents].reverse();
}
