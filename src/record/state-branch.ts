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
  /** The property that this value covers. It is restored when the push is undone. */
  covered: PropertyDescriptor | undefined;
}
