import type { Request } from 'koa';
import { findRecord } from '../context/find-record';

const STARTED_AT = Symbol('startedAt');
const SIGNAL = Symbol('signal');

type RequestWithFallbacks = Request & { [STARTED_AT]?: number; [SIGNAL]?: AbortSignal };

/**
 * WebSocket adapters call `app.createContext` without `handleRequest`, so their `ctx` has no
 * `RequestRecord`. It gets the time of the first read, and a signal that is never aborted.
 */
export const lifetimeMembers: ThisType<RequestWithFallbacks> = {
  get startedAt(): number {
    const record = findRecord(this.ctx);
    if (record) return record.startedAt;
    this[STARTED_AT] ??= Date.now();
    return this[STARTED_AT];
  },

  get signal(): AbortSignal {
    const record = findRecord(this.ctx);
    if (record) return record.tracker.signal;
    this[SIGNAL] ??= new AbortController().signal;
    return this[SIGNAL];
  },
};
