// Stores in a scope which attempt the code runs in, separately for each database. Each entry is a
// `Frame`. `database` is the object that each call of `transactional()` creates.
import type { AnyScope } from '../context/scope';
import { currentAnyScope } from '../context/storage';
import { startInScope } from '../context/storage';
import { deriveScope } from '../context/scope';
import type { Started } from '../context/storage';
import type { Attempt } from './attempt';
import type { StateBranch } from '../record/state-branch';
import type { DriverCall } from './driver-call';

/**
 * Says which transaction of one database some code runs in. Frames form a linked list, and the
 * innermost frame of each database is the one that counts.
 */
export interface Frame {
  /** Identifies the database, that is, one call of `transactional()`. */
  readonly database: object;
  readonly outer: Frame | undefined;
  /** The `withState` branch in which the transaction began. Its event listeners see that state. */
  readonly branch: StateBranch | undefined;
  /** The transaction or savepoint. It is `undefined` where `database.outside()` has left it. */
  readonly attempt?: Attempt;
  readonly driverCall?: DriverCall;
  /** A transaction that the ORM runs by itself, on a connection from `source`. */
  readonly ormTransaction?: { readonly source: object; warnOfEscape(): void };
}

export function findFrame(scope: AnyScope, database: object): Frame | undefined {
  let frame = scope.transaction;
  while (frame && frame.database !== database) frame = frame.outer;
  return frame;
}

/**
 * Calls `fn` in a copy of `scope` that has a new frame for `database`. Without an `attempt`, it is
 * outside every transaction of that database. Other databases keep their transactions.
 */
export function startInFrame<T>(
  scope: AnyScope,
  database: object,
  { attempt, driverCall, ormTransaction }: Partial<Frame>,
  fn: () => T,
): Started<T> {
  let outer = scope.transaction;
  // Drop a frame that the new one hides, or a loop that schedules its next turn would pile them up.
  if (outer?.database === database && !outer.driverCall) outer = outer.outer;
  const transaction = {
    database,
    attempt,
    outer,
    branch: scope.branch,
    driverCall,
    ormTransaction,
  };
  return startInScope(deriveScope(scope, { transaction }), fn);
}

/** The call of `begin` or `savepoint` that the code runs in. The user's callback is not in it. */
export function currentDriverCall(): DriverCall | undefined {
  let frame = currentAnyScope().transaction;
  while (frame && !frame.driverCall) frame = frame.outer;
  return frame?.driverCall;
}

/** The frame that counts for the calling code, of each database that has one. */
export function currentFrames(): Frame[] {
  const frames: Frame[] = [];
  for (let frame = currentAnyScope().transaction; frame; frame = frame.outer) {
    if (!frames.some(({ database }) => database === frame.database)) frames.push(frame);
  }
  return frames;
}
