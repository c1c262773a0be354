import type { CleanupCall } from '../record/cleanup-call';
import type { RequestRecord } from '../record/request-record';
import type { StateBranch } from '../record/state-branch';
import type { ValueEntry } from '../record/value-entry';

/**
 * What our `AsyncLocalStorage` holds: the current request, and where in that request the code
 * runs. A scope never changes. Functions such as `withState` run their callback in a new one.
 *
 * The outermost scope of a request is its record. Create every other scope with `deriveScope`.
 */
export interface Scope {
  readonly record: RequestRecord;
  /** The `withState` branch. Without one, the code sees the request's own state. */
  readonly branch?: StateBranch | undefined;
  /** The `perRequest` value whose factory is running. */
  readonly valueBeingCreated?: ValueEntry | undefined;
  /** The clean-up call that the code started in. That call may have finished since. */
  readonly cleanupCall?: CleanupCall | undefined;
  /** The innermost transaction frame, of any database. */
  readonly transaction?: TransactionFrame | undefined;
}

/**
 * Says which transaction of one database some code runs in. Frames form a linked list, and the
 * innermost frame of each database is the one that counts.
 */
export interface TransactionFrame {
  /** Identifies the database, that is, one call of `transactional()`. */
  readonly database: object;
  /** The transaction or savepoint. It is `undefined` where `database.outside()` has left it. */
  readonly attempt: unknown;
  readonly outer: TransactionFrame | undefined;
  /** The `withState` branch in which the transaction began. Its event listeners see that state. */
  readonly branch: StateBranch | undefined;
}

export class DerivedScope implements Scope {
  readonly record: RequestRecord;
  readonly branch: StateBranch | undefined;
  readonly valueBeingCreated: ValueEntry | undefined;
  readonly cleanupCall: CleanupCall | undefined;
  readonly transaction: TransactionFrame | undefined;

  constructor(parent: Scope) {
    this.record = parent.record;
    this.branch = parent.branch;
    this.valueBeingCreated = parent.valueBeingCreated;
    this.cleanupCall = parent.cleanupCall;
    this.transaction = parent.transaction;
  }
}

/** A copy of `scope` with some fields changed. */
export function deriveScope(scope: Scope, changes: Partial<Scope>): Scope {
  return Object.assign(new DerivedScope(scope), changes);
}
