// Translates what the shared storage holds.
import { DerivedScope, type Scope, type TransactionFrame } from '../context/scope';
import type { CleanupCall } from '../record/cleanup-call';
import { noteLibraryError, RequestRecord } from '../record/request-record';
import { type Accessors, addAccessors } from './accessors';
import { toRecord } from './record';
import type {
  SharedCleanupCall,
  SharedFrame,
  SharedRecord,
  SharedScope,
  SharedValue,
} from './shared-objects';
import { toCleanupCall, toValueEntry } from './values';

const SCOPE_ACCESSORS: Accessors<Scope, SharedScope> = {
  get life() {
    return this.record as RequestRecord & SharedRecord;
  },
  get creation() {
    return this.valueBeingCreated as unknown as SharedValue;
  },
  get cleaningUp() {
    const call = this.cleanupCall as CleanupCall & SharedCleanupCall;
    return this.transaction ? toSharedFrame(this.transaction, call) : call;
  },
  get onLibraryError() {
    return () => noteLibraryError(this.record);
  },
};
addAccessors(DerivedScope.prototype, SCOPE_ACCESSORS);
addAccessors(RequestRecord.prototype, SCOPE_ACCESSORS);

const translatedScopes = new WeakMap<SharedScope, Scope>();

/** Returns a scope with our names, whichever copy has put `stored` in the storage. */
export function toScope(stored: Scope): Scope {
  if (stored instanceof RequestRecord || stored instanceof DerivedScope) return stored;
  const foreign = stored as unknown as SharedScope;
  const scope = translatedScopes.get(foreign) ?? translate(foreign);
  translatedScopes.set(foreign, scope);
  return scope;
}

function translate({ life, branch, creation, cleaningUp }: SharedScope): Scope {
  const isFrame = typeof cleaningUp === 'object' && 'owner' in cleaningUp;
  const call = isFrame ? cleaningUp.step : cleaningUp;
  return new DerivedScope({
    record: toRecord(life),
    branch,
    valueBeingCreated: creation && toValueEntry(creation),
    cleanupCall: call && toCleanupCall(call),
    transaction: isFrame ? toFrame(cleaningUp) : undefined,
  });
}

function toFrame({ owner, part, outer, branch }: SharedFrame): TransactionFrame {
  return { database: owner, attempt: part, outer: outer && toFrame(outer), branch };
}

function toSharedFrame(frame: TransactionFrame, step?: SharedCleanupCall): SharedFrame {
  const { database, attempt, outer, branch } = frame;
  const shared = { owner: database, part: attempt, outer: outer && toSharedFrame(outer), branch };
  // Version 0.2 has no transactions, and mistakes this object for the clean-up call. Inheriting
  // from the real call lets that version read the call's fields.
  return Object.assign(Object.create(step ?? null) as object, shared, { step });
}
