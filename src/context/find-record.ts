import type { Context } from 'koa';
import { toRecord } from '../compat/record';
import { RECORD_KEY, type RequestRecord } from '../record/request-record';

/** The record of a `ctx`. It exists if an extended app or `runInCtx` handles that `ctx`. */
export function findRecord(ctx: Context): RequestRecord | undefined {
  const stored = ctx[RECORD_KEY] as RequestRecord | undefined;
  return stored && toRecord(stored);
}
