// Translates `perRequest` values, and the clean-up calls that use them.
import { CleanupCall } from '../record/cleanup-call';
import { ValueEntry } from '../record/value-entry';
import { type Accessors, addAccessors } from './accessors';
import type { SharedCleanupCall, SharedValue } from './shared-objects';

addAccessors(ValueEntry.prototype, {
  get users() {
    return this.dependents as Set<ValueEntry & SharedValue>;
  },
  get borrowers() {
    return this.usedByCalls;
  },
  get late() {
    return this.isCreatedInCleanup;
  },
  get released() {
    return this.isDisposalFinished;
  },
  set released(isFinished) {
    this.isDisposalFinished = isFinished;
  },
} satisfies Accessors<ValueEntry, SharedValue>);

addAccessors(CleanupCall.prototype, {
  get kind() {
    return this.mayCreateValues ? 'hook' : 'dispose';
  },
  get made() {
    return { push: (value: SharedValue) => this.createdValues.push(toValueEntry(value)) };
  },
} satisfies Accessors<CleanupCall, SharedCleanupCall>);

const FOREIGN_VALUE_ACCESSORS: Accessors<
  SharedValue,
  Omit<ValueEntry, 'dependencies' | 'runningCalls'>
> = {
  get dependents() {
    this.users.forEach(toValueEntry);
    return this.users as Set<SharedValue & ValueEntry>;
  },
  get usedByCalls() {
    return this.borrowers ?? [];
  },
  get isCreatedInCleanup() {
    return Boolean(this.late);
  },
  get isDisposalFinished() {
    return Boolean(this.released);
  },
  set isDisposalFinished(isFinished) {
    this.released = isFinished;
  },
};

// Only the copy that started a call finishes it. A missing `errorDepth` counts as 0.
const FOREIGN_CALL_ACCESSORS: Accessors<
  SharedCleanupCall,
  Omit<CleanupCall, 'finish' | 'errorDepth'>
> = {
  get mayCreateValues() {
    return this.kind === 'hook';
  },
  get createdValues() {
    return this.made as unknown as ValueEntry[];
  },
};

/** Version 0.1 does not say whether its call is still running, so we treat it as finished. */
const CALL_OF_VERSION_0_1 = new CleanupCall('dispose');
CALL_OF_VERSION_0_1.finish();

export function toValueEntry(value: SharedValue): ValueEntry {
  if (!(value instanceof ValueEntry)) addAccessors(value, FOREIGN_VALUE_ACCESSORS);
  return value as SharedValue & ValueEntry;
}

export function toCleanupCall(call: SharedCleanupCall | true): CleanupCall {
  if (call === true) return CALL_OF_VERSION_0_1;
  if (!(call instanceof CleanupCall)) addAccessors(call, FOREIGN_CALL_ACCESSORS);
  return call as SharedCleanupCall & CleanupCall;
}
