import type { Request } from 'koa';
import { guardAbortListeners } from '../http/listeners/signal';
import { findRecord } from '../request/record';
import { cacheOf } from './owner';

/**
 * WebSocket adapters call `app.createContext` without `handleRequest`, so their `ctx` has no
 * `RequestRecord`. It gets the time of the first read, and a signal that is never aborted.
 */
export const lifetimeMembers: ThisType<Request> = {
  get startedAt(): number {
    const record = findRecord(this.ctx);
    if (record) return record.startedAt;
    const cache = cacheOf(this);
    cache.startedAt ??= Date.now();
    return cache.startedAt;
  },

  get signal(): AbortSignal {
    const record = findRecord(this.ctx);
    if (record) {
      const { signal } = record.tracker;
      guardAbortListeners(signal);
      return signal;
    }
    const cache = cacheOf(this);
    cache.signal ??= new AbortController().signal;
    return cache.signal;
  },
};
