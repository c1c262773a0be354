// What the adapters in `drivers/` may know about the database that calls them. It travels in the
// async context, because users wrap both `work` and the handle on their way.
import type { Attempt, TransactionSettings } from './attempt';
import type { Transactional } from './types';

/** One result of `transactional()`. Its identity tells its frames from those of other databases. */
export interface Database extends Pick<Transactional<unknown>, 'get' | 'run' | 'savepoint'> {
  /** The caller's attempt, if any. It throws if that has ended, or if the key has changed. */
  currentAttempt: () => Attempt | undefined;
}

/** A call of the driver's `begin` or `savepoint`. */
export interface DriverCall {
  readonly database: Database;
  /** One object for each outermost `run`, which all of its attempts and savepoints share. */
  readonly settings: TransactionSettings;
}
