// The data that a request's record and its scopes hold. Higher layers have the code that uses it.
import {
  ATTEMPT,
  CREATED_IN_CLEANUP,
  CREATED_VALUES,
  DEPENDENTS,
  IS_DISPOSAL_FINISHED,
  ON_END_CALLBACK,
  PREVIOUS_PROPERTY,
  USED_BY_CLEANUP_CALLS,
} from '../compat/shared-field-names';
import type { CleanupTask } from './end-tracker';

export type State = Record<PropertyKey, unknown>;

/**
 * One version of `ctx.state`: the request's own, or the copy made by a `withState`.
 * @frozenAcrossVersions
 */
export interface StateBranch {
  state: State;
  /** What `pushState` has set and not yet undone, oldest first. */
  pushes?: PushedValue[];
}

/** One property that `pushState` has set. @frozenAcrossVersions */
export interface PushedValue {
  readonly state: State;
  readonly key: PropertyKey;
  readonly value: unknown;
  /** The property that the value replaced, which is restored later. */
  [PREVIOUS_PROPERTY]: PropertyDescriptor | undefined;
}

/**
 * A `perRequest` value in one request: the result of one factory call, or of one `set()`.
 * @frozenAcrossVersions
 */
export interface ValueEntry {
  /** What the factory returned. For an async factory, this is its promise. */
  value: unknown;
  /** `pending` while the factory runs, and `disposed` from the moment that `dispose` is called. */
  status: 'pending' | 'made' | 'failed' | 'disposed';
  /** The values whose factories used this value. They are disposed of first. */
  readonly [DEPENDENTS]: Set<ValueEntry>;
  /** The clean-up calls that used this value. It is not disposed of while one of them runs. */
  [USED_BY_CLEANUP_CALLS]?: CleanupCall[];
  /**
   * Whether a clean-up call created the value. Such a value is not cached beyond the disposal of a
   * value that its factory used, because it might hold a released connection. The next `get()`
   * calls the factory again.
   */
  readonly [CREATED_IN_CLEANUP]?: boolean;
  /** Calls the user's `dispose` function, if there is one. */
  dispose?: CleanupTask;
  /** The whole disposal, including the wait for the code that still uses the value. */
  disposal?: Promise<void>;
  /** Whether `disposal` has finished. */
  [IS_DISPOSAL_FINISHED]?: boolean;
}

/** One call of an `onEnd` callback or of a `dispose` function. @frozenAcrossVersions */
export interface CleanupCall {
  readonly kind: typeof ON_END_CALLBACK | 'dispose';
  running: boolean;
  readonly finished: Promise<void>;
  /** The values that were created during the call. They are disposed of when it has finished. */
  readonly [CREATED_VALUES]: ValueEntry[];
}

/**
 * Says which transaction of one database some code runs in. Frames form a linked list, and the
 * innermost frame of each database is the one that counts. @frozenAcrossVersions
 */
export interface TransactionFrame {
  /** Identifies the database, that is, one call of `transactional()`. */
  readonly owner: object;
  /** The transaction or savepoint. It is `undefined` where `database.outside()` has left it. */
  readonly [ATTEMPT]: unknown;
  readonly outer: TransactionFrame | undefined;
  /** The `withState` branch in which the transaction began. Its event listeners see that state. */
  readonly branch: StateBranch | undefined;
}
