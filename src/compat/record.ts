// Translates a request's record and its tracker.
import { EndTracker } from '../record/end-tracker';
import { RequestRecord } from '../record/request-record';
import { type Accessors, addAccessors } from './accessors';
import type { SharedRecord, SharedTracker } from './shared-objects';
import { followLegacyRecord, LEGACY_FIELDS, type LegacyRecord } from './version-0-1';

addAccessors(RequestRecord.prototype, LEGACY_FIELDS);
addAccessors(RequestRecord.prototype, {
  get life() {
    return this as RequestRecord & SharedRecord;
  },
  get end() {
    return this.tracker as EndTracker & SharedTracker;
  },
  get trunk() {
    return this.rootBranch!;
  },
  set trunk(branch) {
    this.rootBranch = branch;
  },
} satisfies Accessors<RequestRecord, SharedRecord>);

addAccessors(EndTracker.prototype, {
  addHook(task) {
    this.addCleanupTask(task);
  },
} satisfies Accessors<EndTracker, SharedTracker>);

/** These are simply added to another copy's record when they are needed. */
type Optional = 'hasLibraryError' | 'onFirstLibraryError';

const ON_FOREIGN_RECORD: Accessors<SharedRecord, Omit<RequestRecord, Optional>> = {
  get record() {
    return this as SharedRecord & RequestRecord;
  },
  get tracker() {
    this.end ??= followLegacyRecord(this as SharedRecord & LegacyRecord) as EndTracker &
      SharedTracker;
    addAccessors(this.end, ON_FOREIGN_TRACKER);
    return this.end as SharedTracker & EndTracker;
  },
  get rootBranch() {
    return this.trunk;
  },
  set rootBranch(branch) {
    this.trunk = branch;
  },
};

// The tracker's other methods are called only by the copy that handles the request.
const ON_FOREIGN_TRACKER: Accessors<SharedTracker, Pick<EndTracker, 'addCleanupTask'>> = {
  addCleanupTask(task) {
    this.addHook(task);
  },
};

/** Makes sure that a record has our names, whichever copy created it. */
export function toRecord(record: RequestRecord | SharedRecord): RequestRecord {
  if (!(record instanceof RequestRecord)) addAccessors(record, ON_FOREIGN_RECORD);
  return record as RequestRecord;
}
