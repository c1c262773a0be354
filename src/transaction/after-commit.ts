import { deriveScope, type Scope } from '../context/scope';
import { startInScope } from '../context/storage';
import { reportError } from '../lifetime/report-error';
import { waitUntil } from '../lifetime/wait-until';
import type { StateBranch } from '../record/state-branch';

export interface AfterCommitCallback {
  readonly fn: () => unknown;
  /** The `ctx.state` that the caller of `afterCommit` saw, if it was inside `withState`. */
  readonly branch: StateBranch | undefined;
}

/**
 * Runs the callbacks one after another, as background work. `scope` is that of the caller of the
 * outermost `run`, so the callbacks are outside the transaction that has just committed.
 */
export function runAfterCommit(scope: Scope, callbacks: readonly AfterCommitCallback[]): void {
  async function runAll(): Promise<void> {
    for (const { fn, branch } of callbacks) {
      const callbackScope = deriveScope(scope, { branch });
      try {
        await startInScope(callbackScope, fn);
      } catch (error) {
        reportError(callbackScope, error);
      }
    }
  }
  waitUntil(runAll());
}
