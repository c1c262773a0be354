import type { Context, DefaultState } from 'koa';
import { expectFunction, expectRecord } from '../errors';
import { findProperty } from '../properties';
import type { RequestRecord } from '../request/record';
import { shared } from '../shared';
import type { Started } from '../types';
import type { ValueEntry } from '../values/entry';
import { requireScope } from './current-ctx';
import { openInnerScope } from './inner-scopes';
import { deriveScope } from './scope';
import { currentScope, startInScope } from './storage';

/**
 * The record whose state a `ctx` shows. `findRecord` is not enough: a sub-request made with
 * `Object.create(ctx)` has a record of its own, but inherits the `state` accessor of its parent.
 */
export const STATE_RECORD = Symbol.for('koa-ambient:stateRecord');

const STATE_ACCESSOR = shared<PropertyDescriptor>('stateAccessor', () => ({
  get(this: { [STATE_RECORD]: RequestRecord }): State {
    const record = this[STATE_RECORD];
    const { state } = currentBranch(record);
    const scope = currentScope();
    const factory = scope?.record === record ? scope.valueBeingCreated : undefined;
    return factory?.status === 'pending' && factory.stateReads
      ? factory.stateReads.watch(state)
      : state;
  },
  set(this: { [STATE_RECORD]: RequestRecord }, state: State): void {
    currentBranch(this[STATE_RECORD]).state = state;
  },
  enumerable: true,
  configurable: true,
}));

/**
 * Runs `fn` with its own `ctx.state`, and returns the result of `fn`. That state is a shallow copy
 * of the current state, plus `values`. The caller and parallel code do not see what `fn` writes.
 *
 * @throws `ERR_NO_CTX` outside a request or job.
 * @example
 * await Promise.all(shops.map((shop) => withState({ shop }, sendReport)));
 */
export function withState<T>(values: Partial<DefaultState>, fn: () => T): Started<T> {
  expectRecord('withState()', 'values', values);
  expectFunction('withState()', 'fn', fn);
  const scope = requireScope('withState()');
  const state = { ...currentBranch(scope.record).state, ...values };
  return openInnerScope(scope, () => startInScope(deriveScope(scope, { branch: { state } }), fn));
}

/** The branch that `ctx.state` of this request shows to the calling code. */
export function currentBranch(record: RequestRecord): StateBranch {
  const rootBranch = rootBranchOf(record);
  const scope = currentScope();
  return scope?.record === record && scope.branch ? scope.branch : rootBranch;
}

export function rootBranchOf(record: RequestRecord): StateBranch {
  record.rootBranch ??= installStateAccessor(record);
  return record.rootBranch;
}

/** A `ctx` may be sealed, and a mock may have no state. */
export function canBranch(ctx: Context): boolean {
  return Object.isExtensible(ctx) && Object(ctx.state) === ctx.state;
}

/** Until a request first needs a branch, `ctx.state` stays the property that Koa made. */
function installStateAccessor(record: RequestRecord): StateBranch {
  const { ctx } = record;
  const rootBranch = createRootBranch(ctx);
  ctx[STATE_RECORD] = record;
  Object.defineProperty(ctx, 'state', STATE_ACCESSOR);
  return rootBranch;
}

/**
 * A framework may define `state` as an accessor. In Egg, it is an alias of `ctx.locals`. The root
 * branch then reads and writes through that accessor.
 */
function createRootBranch(ctx: Context): StateBranch {
  // Do not search the prototypes of `ctx`. A sub-request would find our accessor on its parent.
  const holder = Object.hasOwn(ctx, 'state') ? ctx : (ctx.app?.context ?? {});
  const property = 'state' in holder ? findProperty(holder, 'state') : {};
  const { get, set } = property as { get?: () => State; set?: (state: State) => void };
  if (!get || property.get === STATE_ACCESSOR.get) return { state: ctx.state };
  const accessor = { get: get.bind(ctx), set: set?.bind(ctx) };
  return Object.defineProperty({} as StateBranch, 'state', accessor);
}

export type State = Record<PropertyKey, unknown>;

/** One version of `ctx.state`: the request's own, or the copy made by a `withState`. */
export interface StateBranch {
  state: State;
  /** What `pushState` has set and not yet undone, oldest first. */
  pushes?: PushedValue[];
}

/** One property that `pushState` has set. */
export interface PushedValue {
  readonly state: State;
  readonly key: PropertyKey;
  readonly value: unknown;
  /** The value whose factory has pushed this, if any. */
  readonly factory: ValueEntry | undefined;
  /** The property that this value covers. It is restored when the push is undone. */
  covered: PropertyDescriptor | undefined;
}
