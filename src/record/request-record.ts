import type { AsyncResource } from 'node:async_hooks';
import type { Context } from 'koa';
import { RECORD, ROOT_BRANCH } from '../compat/shared-field-names';
import { addLegacyFields, followLegacyRecord, type LegacyRecord } from '../compat/version-0-1';
import { busyCounterOf } from './busy-counter';
import { EndTracker } from './end-tracker';
import { withKoaCtx } from '../context/koa-storage';
import type { StateBranch, ValueEntry } from './types';

/** @frozenAcrossVersions */
const RECORD_ON_CTX = Symbol.for('koa-ambient.life');

/**
 * Everything that we store about one request or job. Optional fields are created on first use.
 *
 * This is a class, not an object literal, because V8 may allocate literals directly in the old
 * generation of its heap. Each finished request would then stay in memory until a full garbage
 * collection. @frozenAcrossVersions
 */
export class RequestRecord {
  /** This makes the record a valid `Scope`, so a request needs no other object to begin with. */
  readonly [RECORD]: RequestRecord = this;
  readonly startedAt = Date.now();
  /**
   * The end tracker. Read it with `endTrackerOf`, because a record made by an older copy may lack
   * it.
   */
  end: EndTracker | undefined;
  /** The `perRequest` values. Each key is the object that `perRequest()` returned. */
  values?: Map<object, ValueEntry>;
  /** The state that code sees outside every `withState`. */
  [ROOT_BRANCH]?: StateBranch;
  /** The async context of other libraries when the request arrived. */
  arrivalContext?: AsyncResource;

  constructor(readonly ctx: Context) {
    this.end = new EndTracker(busyCounterOf(ctx.app));
    ctx[RECORD_ON_CTX] = this;
  }
}

// These accessors are not in a base class, because its constructor would slow down every request.
addLegacyFields(RequestRecord.prototype, withKoaCtx);

/** The record of a `ctx`. It exists if an extended app or `runInCtx` handles that `ctx`. */
export function findRecord(ctx: Context): RequestRecord | undefined {
  return ctx[RECORD_ON_CTX] as RequestRecord | undefined;
}

/** The request's tracker. If the record comes from an older copy that has none, this adds one. */
export function endTrackerOf(record: RequestRecord): EndTracker {
  if (!record.end) {
    record.end = new EndTracker(busyCounterOf(record.ctx.app));
    followLegacyRecord(record as unknown as LegacyRecord, record.end);
  }
  return record.end;
}
