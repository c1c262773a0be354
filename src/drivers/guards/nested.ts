// Runs an ORM's own nested transaction through `database.savepoint`. Otherwise two of them could
// overlap and undo each other's writes, and `afterCommit` would not learn of their rollback.
import { currentScope, runInScope } from '../../context/storage';
import type { Attempt } from '../../transaction/attempt';
import { endedError } from '../../transaction/errors';
import { scopeInAttempt } from '../../transaction/frames';
import type { NestingLevel } from './nesting-level';

/** Calls `callback` in a savepoint of `level`. Calls that overlap take turns, as in Knex. */
export function runNested<Tx, T>(
  level: NestingLevel,
  callback: (tx: Tx) => T,
): Promise<Awaited<T>> {
  const { database } = level.call;
  let outer: Attempt | undefined;

  function runCallback(): T {
    level.innermost.attempts = { outer: outer!, own: database.currentAttempt()! };
    return callback(database.get() as Tx);
  }

  async function runInTurn(): Promise<Awaited<T>> {
    try {
      outer = parentAttempt(level);
      // Wait for the nested transactions that were started before this one.
      while (outer.openSavepoint?.allowsParent) await outer.openSavepoint.settled.catch(() => {});
      const before = outer.openSavepoint;
      const scope = scopeInAttempt(currentScope()!, database, outer);
      const savepoint = runInScope(scope, () => database.savepoint(runCallback));
      // The ORM allows queries on the outer transaction while this savepoint is open, so we do too.
      if (!before && outer.openSavepoint) outer.openSavepoint.allowsParent = true;
      return await savepoint;
    } catch (error) {
      // If nobody awaits this call, the failure of the outer `run` already reports that.
      if (outer?.status === 'failed') result.catch(() => {});
      throw error;
    }
  }

  const result = runInTurn();
  return result;
}

/** The caller's attempt. It throws unless that is part of the transaction of `level`. */
export function callersAttempt(level: NestingLevel): Attempt {
  if (level.status !== 'working') throw endedError();
  const attempt = level.call.database.currentAttempt();
  if (attempt?.settings === level.call.settings) return attempt;
  throw new TypeError(
    "A nested transaction was started on a transaction's handle by code that is not in that " +
      'transaction. Start it inside the callback of run().',
  );
}

/**
 * Knex can return a nested transaction to its caller, who stays in the outer attempt. If the caller
 * nests another transaction in it, that child must not queue behind its parent: it would deadlock.
 */
function parentAttempt(level: NestingLevel): Attempt {
  const attempt = callersAttempt(level);
  for (let each: NestingLevel | undefined = level; each; each = each.parent) {
    if (each.attempts?.outer === attempt) return level.attempts?.own ?? attempt;
  }
  return attempt;
}
