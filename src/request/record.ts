import type { AsyncResource } from 'node:async_hooks';
import type { Context } from 'koa';
import type { InnerScopes } from '../context/inner-scopes';
import type { Scope } from '../context/scope';
import type { StateBranch } from '../context/state';
import type { StreamedBodies } from '../http/streamed-bodies';
import { shared } from '../shared';
import type { ValueEntry } from '../values/entry';
import { busyCounterOf } from './busy-counter';
import { EndTracker } from './end-tracker';

/** The key of the record on its `ctx`. */
export const RECORD_KEY = Symbol.for('koa-ambient:record');

/** A sealed or frozen `ctx` cannot take that key. A `WeakMap` is too slow for every other `ctx`. */
const sealed = shared<{ records?: WeakMap<Context, RequestRecord> }>('sealedRecords', () => ({}));

/**
 * Everything that we store about one request or job. Optional fields are created on first use.
 *
 * This is a class, not an object literal, because V8 may allocate literals directly in the old
 * generation of its heap. Each finished request would then stay in memory until a full garbage
 * collection.
 */
export class RequestRecord {
  /** This makes the record a valid `Scope`, so a request needs no other object to begin with. */
  readonly record: RequestRecord = this;
  readonly startedAt = Date.now();
  readonly tracker: EndTracker;
  /** The `perRequest` values. Each key is the object that `perRequest()` returned. */
  values?: Map<object, ValueEntry>;
  /** The state that code sees outside every `withState`. */
  rootBranch: StateBranch | undefined = undefined;
  innerScopes: InnerScopes | undefined = undefined;
  /** Set while a body stream is too slow to stop. It may use the values even after the end. */
  stoppingBodies?: StreamedBodies | undefined;
  /** The async context of other libraries when the request arrived. */
  arrivalContext: AsyncResource | undefined = undefined;
  /** Where the latest middleware started: our scope, and the context of other libraries. */
  middlewareScope: Scope | undefined = undefined;
  middlewareContext: AsyncResource | undefined = undefined;

  constructor(readonly ctx: Context) {
    this.tracker = new EndTracker(busyCounterOf(ctx.app));
    try {
      ctx[RECORD_KEY] = this;
    } catch {
      sealed.records ??= new WeakMap();
      sealed.records.set(ctx, this);
    }
  }
}

/** The record of a `ctx`. It exists if an extended app or `runInCtx` handles that `ctx`. */
export function findRecord(ctx: Context): RequestRecord | undefined {
  return sealed.records?.get(ctx) ?? (ctx[RECORD_KEY] as RequestRecord | undefined);
}
