import type { CleanupCall } from '../request/cleanup';
import type { Task } from '../request/drain';
import type { RequestRecord } from '../request/record';
import type { Frame } from '../transaction/frames';
import type { ValueEntry } from '../values/entry';
import type { StateBranch } from './state';

/**
 * What our `AsyncLocalStorage` holds: the current request, and where in that request the code
 * runs. A scope never changes. Functions such as `withState` run their callback in a new one.
 *
 * The outermost scope of a request is its record. Create every other scope with `deriveScope`.
 */
export interface Scope extends Position {
  readonly record: RequestRecord;
}

/** Transactions also work with no request, for example in a script. */
export type AnyScope = Scope | (Position & { readonly record?: undefined });

interface Position {
  /** The `withState` branch. Without one, the code sees the request's own state. */
  readonly branch?: StateBranch | undefined;
  /** The `perRequest` value whose factory is running. */
  readonly valueBeingCreated?: ValueEntry | undefined;
  /** The clean-up call that the code started in. That call may have finished since. */
  readonly cleanupCall?: CleanupCall | undefined;
  /** The innermost transaction frame, of any database. */
  readonly transaction?: Frame | undefined;
  /** The middleware that the code started in. It is set only beside background work. */
  readonly middleware?: object | undefined;
  /** With no request, the tasks that the code started in. */
  readonly tasks?: readonly Task[] | undefined;
}

/** A copy of `scope` with some fields changed. */
export function deriveScope(scope: Scope, changes: Position): Scope;
export function deriveScope(scope: AnyScope, changes: Position): AnyScope;
export function deriveScope(scope: AnyScope, changes: Position): AnyScope {
  return Object.assign(new DerivedScope(scope), changes);
}

/** This is a class for the same reason as `RequestRecord`. */
class DerivedScope implements Position {
  readonly record: RequestRecord | undefined;
  readonly branch: Position['branch'];
  readonly valueBeingCreated: Position['valueBeingCreated'];
  readonly cleanupCall: Position['cleanupCall'];
  readonly transaction: Position['transaction'];
  readonly middleware: Position['middleware'];
  readonly tasks: Position['tasks'];

  constructor(parent: AnyScope) {
    this.record = parent.record;
    this.branch = parent.branch;
    this.valueBeingCreated = parent.valueBeingCreated;
    this.cleanupCall = parent.cleanupCall;
    this.transaction = parent.transaction;
    this.middleware = parent.middleware;
    this.tasks = parent.tasks;
  }
}
