import { type AnyScope, deriveScope } from '../context/scope';
import type { StateBranch } from '../context/state';
import { startInScope } from '../context/storage';
import { waitUntil } from '../request/wait-until';
import { reportOrPrint } from './errors';

export interface AfterCommitCallback {
  readonly fn: () => unknown;
  /** The `ctx.state` that the caller of `afterCommit` saw, if it was inside `withState`. */
  readonly branch: StateBranch | undefined;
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
    for (const { fn, branch } of callbacks) {
      const callbackScope = deriveScope(scope, { branch });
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
