import type { EventEmitter } from 'node:events';

type Callback = () => void;

/**
 * One listener for an event, on behalf of any number of requests. A stream may feed many clients,
 * and a listener for each of them would cause a `MaxListenersExceededWarning`.
 */
export class SharedListener {
  private readonly callbacksOf = new WeakMap<EventEmitter, Set<Callback>>();
  private readonly listener: Callback;

  constructor(private readonly event: string) {
    const { callbacksOf } = this;
    this.listener = function (this: EventEmitter) {
      for (const callback of callbacksOf.get(this) ?? []) callback();
    };
  }

  /** Calls `callback` for each event of `emitter`, until the returned function is called. */
  add(emitter: EventEmitter, callback: Callback): () => void {
    const { callbacksOf, event, listener } = this;
    const callbacks = callbacksOf.get(emitter) ?? new Set();
    if (callbacks.size === 0) emitter.on(event, listener);
    callbacksOf.set(emitter, callbacks.add(callback));

    return () => {
      callbacks.delete(callback);
      if (callbacks.size === 0) emitter.removeListener(event, listener);
    };
  }
}
