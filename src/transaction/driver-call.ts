// What the adapters in `drivers/` and the database that calls them may know about each other. A
// call travels in the async context, because users wrap both `work` and the handle on their way.
import type { AnyScope } from '../context/scope';
import type { NestingLevel } from '../drivers/guards/nesting-level';
import type { Attempt, TransactionSettings } from './attempt';
import type { Transactional } from './types';

/** Runs a savepoint around `work`, in place of the adapter's usual one. */
export type RunSavepoint = (
  level: NestingLevel,
  work: (tx: unknown) => Promise<unknown>,
) => unknown;

/** One result of `transactional()`. Its identity tells its frames from those of other databases. */
export interface Database extends Pick<Transactional<unknown>, 'run'> {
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
