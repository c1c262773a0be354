// Records which code uses each `perRequest` value. `lifetime/disposal.ts` reads this, so that it
// does not dispose of a value that is still in use.
import {
  DEPENDENTS,
  USED_BY_CLEANUP_CALLS,
  VALUE_BEING_CREATED,
} from '../compat/shared-field-names';
import { cleanupCallOf } from '../compat/packed-field';
import type { Scope } from '../context/scope';
import type { CleanupCall, ValueEntry } from '../record/types';

/**
 * Records that `entry` is used by the `onEnd` callback, `dispose` or factory that is running in
 * `scope`.
 */
export function recordUse(scope: Scope, entry: ValueEntry): void {
  const cleanupCall = runningCleanupCall(scope);
  if (cleanupCall && !entry[USED_BY_CLEANUP_CALLS]?.includes(cleanupCall)) {
    entry[USED_BY_CLEANUP_CALLS] ??= [];
    entry[USED_BY_CLEANUP_CALLS].push(cleanupCall);
  }

  const dependent = scope[VALUE_BEING_CREATED];
  if (dependent?.status !== 'pending') return;
  if (dependsOn(entry, dependent)) {
    // Two unfinished factories would wait for each other forever. A finished value is safe to
    // use, but recording the cycle would make the two disposals wait for each other.
    if (entry.status === 'pending') throw cycleError();
    return;
  }
  entry[DEPENDENTS].add(dependent);
}

/**
 * The `onEnd` callback or `dispose` function that `scope` is in, unless that call has finished.
 * Code can outlive the call, for example in a timer that the call started.
 */
export function runningCleanupCall(scope: Scope): CleanupCall | undefined {
  const call = cleanupCallOf(scope);
  return call?.running ? call : undefined;
}

/** Whether `entry` is `dependency`, or uses it directly or through other values. */
function dependsOn(entry: ValueEntry, dependency: ValueEntry): boolean {
  if (entry === dependency) return true;
  return [...dependency[DEPENDENTS]].some((dependent) => dependsOn(entry, dependent));
}

function cycleError(): Error {
  return new Error(
    'perRequest values form a cycle: a factory called get() on a value that is waiting for that ' +
      'factory. Move what the factories share into a value of its own.',
  );
}
