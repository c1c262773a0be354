import type { Context } from 'koa';
import { toRecord } from '../compat/record';
import { type RequestRecord, storedRecordOf } from '../record/request-record';

/** The record of a `ctx`. It exists if an extended app or `runInCtx` handles that `ctx`. */
export function findRecord(ctx: Context): RequestRecord | undefined {
  const stored = storedRecordOf(ctx);
  return stored && toRecord(stored);
}
