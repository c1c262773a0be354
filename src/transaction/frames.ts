// Stores in a scope which attempt the code runs in, separately for each database. Each entry is a
// `Frame`. `database` is the object that each call of `transactional()` creates.
import { type AnyScope, currentAnyScope, startInAnyScope } from '../context/no-request';
import { deriveScope, type TransactionFrame } from '../context/scope';
import type { Started } from '../context/storage';
import type { Attempt } from './attempt';
import type { DriverCall } from './driver-call';

/**
 * A frame loses these members on the way through another copy of the package. That is safe: an
 * adapter then refuses to begin, and gives a statement the stricter checks of the user's code.
 */
interface OwnMembers {
  readonly driverCall?: DriverCall;
  /** A transaction that the ORM runs by itself, on a connection from `source`. */
  readonly ormTransaction?: { readonly source: object; warnOfEscape(): void };
}

export interface Frame extends TransactionFrame, OwnMembers {
  readonly attempt: Attempt | undefined;
  readonly outer: Frame | undefined;
}

export function findFrame(scope: AnyScope, database: object): Frame | undefined {
  let frame = scope.transaction as Frame | undefined;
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
  { attempt, driverCall, ormTransaction }: OwnMembers & { attempt?: Attempt },
  fn: () => T,
): Started<T> {
  let outer = scope.transaction as Frame | undefined;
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
  const inner = scope.record
    ? deriveScope(scope, { transaction })
    : { tasks: scope.tasks, transaction };
  return startInAnyScope(inner, fn);
}

/** The call of `begin` or `savepoint` that the code runs in. The user's callback is not in it. */
export function currentDriverCall(): DriverCall | undefined {
  let frame = currentAnyScope().transaction as Frame | undefined;
  while (frame && !frame.driverCall) frame = frame.outer;
  return frame?.driverCall;
}

/** The frame that counts for the calling code, of each database that has one. */
export function currentFrames(): Frame[] {
  const frames: Frame[] = [];
  for (let frame = currentAnyScope().transaction; frame; frame = frame.outer) {
    if (!frames.some(({ database }) => database === frame.database)) frames.push(frame as Frame);
  }
  return frames;
}
