// Stores in a scope which attempt the code runs in, separately for each database. Each entry is a
// `TransactionFrame`. `databaseId` is a unique object that `transactional()` creates.
import { deriveScope, type Scope } from '../context/scope';
import type { Attempt } from './attempt';

export function findAttempt(scope: Scope, databaseId: object): Attempt | undefined {
  let frame = scope.transaction;
  while (frame && frame.database !== databaseId) frame = frame.outer;
  return frame?.attempt as Attempt | undefined;
}

/** A copy of `scope` that is in `attempt`. Other databases keep their transactions. */
export function scopeInAttempt(
  scope: Scope,
  databaseId: object,
  attempt: Attempt | undefined,
): Scope {
  const { transaction: outer, branch } = scope;
  return deriveScope(scope, { transaction: { database: databaseId, attempt, outer, branch } });
}

/** A copy of `scope` that is outside every transaction of this database. */
export function scopeOutside(scope: Scope, databaseId: object): Scope {
  return scopeInAttempt(scope, databaseId, undefined);
}
