// Translates a request's record and its tracker.
import { EndTracker } from '../record/end-tracker';
import { RequestRecord } from '../record/request-record';
import { type Accessors, addAccessors } from './accessors';
import type { SharedRecord, SharedTracker } from './shared-objects';
import { createLegacyTracker, LEGACY_FIELDS, type LegacyRecord } from './version-0-1';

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

/** These need no accessor, because we can assign them to any record. */
type SetOnDemand = 'hasLibraryError' | 'onFirstLibraryError';

const FOREIGN_RECORD_ACCESSORS: Accessors<SharedRecord, Omit<RequestRecord, SetOnDemand>> = {
  get record() {
    return this as SharedRecord & RequestRecord;
  },
  get tracker() {
    this.end ??= createLegacyTracker(this as SharedRecord & LegacyRecord) as EndTracker &
      SharedTracker;
    addAccessors(this.end, FOREIGN_TRACKER_ACCESSORS);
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
const FOREIGN_TRACKER_ACCESSORS: Accessors<SharedTracker, Pick<EndTracker, 'addCleanupTask'>> = {
  addCleanupTask(task) {
    this.addHook(task);
  },
};

/** Makes sure that a record has our names, whichever copy created it. */
export function toRecord(record: RequestRecord | SharedRecord): RequestRecord {
  if (!(record instanceof RequestRecord)) addAccessors(record, FOREIGN_RECORD_ACCESSORS);
  return record as RequestRecord;
}
