import { type AnyScope, deriveScope } from '../context/scope';
import { startInScope } from '../context/storage';
import { waitUntil } from '../request/wait-until';
import { reportOrPrint } from './errors';

export interface AfterCommitCallback {
  readonly fn: () => unknown;
  /** Where `afterCommit` was called. The callback sees the same `ctx` and `ctx.state`. */
  readonly caller: AnyScope;
}

/**
 * Runs the callbacks one after another. `scope` is that of the caller of the outermost `run`, so
 * the callbacks are outside the transaction that has just committed. In a request, they are
 * background work. With no request, the result settles after them.
 */
export async function runAfterCommit(
  scope: AnyScope,
  callbacks: readonly AfterCommitCallback[],
): Promise<void> {
  async function runAll(): Promise<void> {
    for (const { fn, caller } of callbacks) {
      // The caller may have been in a mock `ctx`, inside a transaction that has no request.
      const base = scope.record ? scope : (caller.record ?? scope);
      const callbackScope = deriveScope(base, { branch: caller.branch });
      try {
        await startInScope(callbackScope, fn);
      } catch (error) {
        reportOrPrint(callbackScope, error);
      }
    }
  }
  if (scope.record) waitUntil(runAll());
  else await runAll();
}
