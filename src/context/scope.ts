import { RECORD, VALUE_BEING_CREATED } from '../compat/shared-field-names';
import {
  CLEANUP_AND_TRANSACTION,
  packCleanupCall,
  type PackedField,
  packFrame,
} from '../compat/packed-field';
import type { RequestRecord } from '../record/request-record';
import type { CleanupCall, StateBranch, TransactionFrame, ValueEntry } from '../record/types';

/**
 * What our `AsyncLocalStorage` holds: the current request, and where in that request the code
 * runs. A scope never changes. Functions such as `withState` run their callback in a new one.
 *
 * A scope also says which clean-up call and which transaction the code is in. For compatibility
 * with older copies of the package, those two share one field, which `PackedField` declares.
 */
export interface Scope extends PackedField<CleanupCall, TransactionFrame> {
  readonly [RECORD]: RequestRecord;
  /**
   * The `withState` branch. Without one, the code sees the request's own state.
   * @frozenAcrossVersions
   */
  readonly branch?: StateBranch;
  /** The `perRequest` value whose factory is running. */
  readonly [VALUE_BEING_CREATED]?: ValueEntry;
  /**
   * Set while a listener on `req` or `res` runs. Calling it adds a rejection handler to the
   * listener's promise, which sends this library's errors to the app's `error` event.
   */
  readonly onLibraryError?: () => void;
}

/** A copy of `scope` with some fields changed. */
export function deriveScope(scope: Scope, changes: Partial<Scope>): Scope {
  // Not `...scope`, because the outermost scope is the record itself, which has many more fields.
  return {
    [RECORD]: scope[RECORD],
    [CLEANUP_AND_TRANSACTION]: scope[CLEANUP_AND_TRANSACTION],
    branch: scope.branch,
    [VALUE_BEING_CREATED]: scope[VALUE_BEING_CREATED],
    onLibraryError: scope.onLibraryError,
    ...changes,
  };
}

/** A copy of `scope` that is in the transaction that `frame` describes. */
export function scopeWithFrame(scope: Scope, frame: TransactionFrame): Scope {
  return deriveScope(scope, packFrame(scope, frame));
}

/** A copy of `scope` that is outside the transactions of every database. */
export function scopeWithoutTransactions(scope: Scope): Scope {
  return deriveScope(scope, packFrame(scope, undefined));
}

/** The scope for a clean-up call. From `scope`, it keeps only the request and the `ctx.state`. */
export function scopeForCleanupCall(scope: Scope, call: CleanupCall): Scope {
  return { [RECORD]: scope[RECORD], branch: scope.branch, ...packCleanupCall(call) };
}
