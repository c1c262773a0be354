// Stores in a scope which attempt the code runs in, separately for each database. Each entry is a
// `TransactionFrame`. `database` is the object that each call of `transactional()` creates.
import { deriveScope, type Scope, type TransactionFrame } from '../context/scope';
import { currentScope, type Started, startInScope } from '../context/storage';
import type { Attempt } from './attempt';
import type { DriverCall } from './driver-call';

export function findAttempt(scope: Scope, database: object): Attempt | undefined {
  let frame = scope.transaction;
  while (frame && frame.database !== database) frame = frame.outer;
  return frame?.attempt as Attempt | undefined;
}

/** A copy of `scope` that is in `attempt`. Other databases keep their transactions. */
export function scopeInAttempt(
  scope: Scope,
  database: object,
  attempt: Attempt | undefined,
): Scope {
  const { transaction: outer, branch } = scope;
  return deriveScope(scope, { transaction: { database, attempt, outer, branch } });
}

/** A copy of `scope` that is outside every transaction of this database. */
export function scopeOutside(scope: Scope, database: object): Scope {
  return scopeInAttempt(scope, database, undefined);
}

/**
 * Calls `fn` outside the database's transactions, where `currentDriverCall` returns `call`. A driver
 * may call `get()` there, which would throw `ERR_TRANSACTION_BUSY` in the parent of a savepoint.
 */
export function startDriverCall<T>(call: DriverCall, fn: () => T): Started<T> {
  const scope = currentScope()!;
  const { transaction: outer, branch } = scope;
  const frame = { database: call.database, attempt: undefined, outer, branch, driverCall: call };
  return startInScope(deriveScope(scope, { transaction: frame }), fn);
}

/** The call of `begin` or `savepoint` that the code runs in. The user's callback is not in it. */
export function currentDriverCall(): DriverCall | undefined {
  let frame = currentFrame();
  while (frame && !frame.driverCall) frame = frame.outer;
  return frame?.driverCall;
}

/** The attempt that the code runs in, for each database that has a frame. */
export function currentAttempts(): Map<object, Attempt | undefined> {
  const attempts = new Map<object, Attempt | undefined>();
  for (let frame = currentFrame(); frame; frame = frame.outer) {
    if (!attempts.has(frame.database)) attempts.set(frame.database, frame.attempt as Attempt);
  }
  return attempts;
}

/**
 * A frame loses its `driverCall` on the way through another copy of the package. That is safe: an
 * adapter then refuses to begin, and gives a statement the stricter checks of the user's code.
 */
function currentFrame(): (TransactionFrame & { driverCall?: DriverCall }) | undefined {
  return currentScope()?.transaction;
}
