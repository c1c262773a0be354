// Stores in a scope which attempt the code runs in, separately for each database. Each entry is a
// `Frame`. `database` is the object that each call of `transactional()` creates.
import { type AnyScope, deriveScope } from '../context/scope';
import type { StateBranch } from '../context/state';
import { currentAnyScope, startInScope } from '../context/storage';
import type { NestingLevel } from '../drivers/guards/nesting-level';
import type { Started } from '../types';
import type { Attempt, TransactionSettings } from './attempt';
import type { Transactional } from './types';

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
  { attempt, driverCall }: Partial<Frame>,
  fn: () => T,
): Started<T> {
  let outer = scope.transaction;
  // Drop a frame that the new one hides, or a loop that schedules its next turn would pile them up.
  if (outer?.database === database && !outer.driverCall) outer = outer.outer;
  const transaction = { database, attempt, outer, branch: scope.branch, driverCall };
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

// What the adapters in `drivers/` and the database that calls them may know about each other. A
// call travels in the async context, because users wrap both `work` and the handle on their way.

/** Runs a savepoint around `work`, in place of the adapter's usual one. */
export type RunSavepoint = (
  level: NestingLevel,
  work: (tx: unknown) => Promise<unknown>,
) => unknown;

/** One result of `transactional()`. Its identity tells its frames from those of other databases. */
export interface Database extends Pick<Transactional<unknown>, 'run'> {
  /** The object that users know as `db`. */
  handle?: unknown;
  /** The caller's attempt, if any. It throws if that has ended, or if the key has changed. */
  currentAttempt: () => Attempt | undefined;
  /** Runs `callback` in a savepoint of `parent`, after those that were started before. */
  savepointIn: (parent: Attempt, callback: () => unknown, run?: RunSavepoint) => Promise<unknown>;
}

/** A call of the driver's `begin` or `savepoint`. */
export interface DriverCall {
  readonly database: Database;
  /** One object for each outermost `run`, which all of its attempts and savepoints share. */
  readonly settings: TransactionSettings;
  /** The scope in which `run` or `savepoint` was called. */
  readonly scope: AnyScope;
  /** The level of the next attempt. An adapter sets it for each transaction that it begins. */
  level?: NestingLevel | undefined;
  /**
   * An adapter sets this if its latest transaction has met a serialization failure or a deadlock.
   */
  hasConflict?: boolean;
  readonly runSavepoint?: RunSavepoint | undefined;
}

/** The key of an adapter's `HandleTraits` in its driver. It survives `{ ...driver }`. */
export const HANDLE_TRAITS = Symbol.for('koa-ambient:handleTraits');

export interface HandleTraits {
  /** Whether `typeof db` has to be `'object'`. */
  readonly isObject: boolean;
  /** Returns what `db[name]` forwards to. `owner` is the root, or a transaction's handle. */
  readMember(database: Database, owner: object, name: PropertyKey): unknown;
}
