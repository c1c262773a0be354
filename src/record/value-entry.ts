import type { CleanupCall } from './cleanup-call';
import type { CleanupTask } from './end-tracker';

/** A `perRequest` value in one request: the result of one factory call, or of one `set()`. */
export class ValueEntry {
  /** What the factory returned. For an async factory, this is its promise. */
  value: unknown;
  /** `pending` while the factory runs, and `disposed` from the moment that `dispose` is called. */
  status: 'pending' | 'made' | 'failed' | 'disposed' = 'pending';
  /** The values whose factories used this value. They are disposed of first. */
  readonly dependents = new Set<ValueEntry>();
  /** The values that this value's factory used. */
  dependencies?: Set<ValueEntry>;
  /** The clean-up calls that used this value and are still running. Its disposal waits for them. */
  readonly runningCalls = new Set<CleanupCall>();
  /** Calls the user's `dispose` function, if there is one. */
  dispose?: CleanupTask;
  /** The whole disposal, including the wait for the code that still uses the value. */
  disposal?: Promise<void>;
  isDisposalFinished = false;

  constructor(
    /**
     * A value that a clean-up call created is not cached beyond the disposal of a value that its
     * factory used, because it might hold a released connection.
     */
    readonly isCreatedInCleanup: boolean,
  ) {}
}
