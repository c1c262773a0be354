// The patched `emit` runs listeners in the request, but outside every transaction. A listener that
// is added in a transaction, for example by `pipeline`, has to be wrapped to stay in it.
import type { EventEmitter } from 'node:events';
import { deriveScope, type Scope } from '../../context/scope';
import { currentScope, enterRequest, isCurrentRequest } from '../../context/storage';
import { callListener } from './call';
import type { EventName, Listener } from './intercept';

const IS_PATCHED = Symbol.for('koa-ambient:isPatched');

type Emitter = EventEmitter & { [IS_PATCHED]?: true };

/**
 * Our wrappers of each listener on one emitter. A listener has one wrapper for each transaction
 * frame, or request record, that it was added in.
 */
type Wrappers = WeakMap<Listener, Map<object, Listener>>;

/**
 * From now on, a listener that a request adds to its `req`, `res` or body runs in that request, and
 * in the transaction that it was added in. With `onlyEvent`, other events are left alone. Only the
 * first call for an emitter has an effect.
 */
export function bindListeners(emitter: Emitter | undefined, onlyEvent?: string): void {
  // A mock of a `ctx` may have no `req` or `res`.
  if (!emitter || emitter[IS_PATCHED]) return;
  emitter[IS_PATCHED] = true;
  const wrappers: Wrappers = new WeakMap();

  // `once` and `prependOnceListener` call these methods, so they need no patch of their own.
  for (const name of ['on', 'addListener', 'prependListener'] as const) {
    const add = Reflect.get(emitter, name) as EventEmitter['on'] | undefined;
    if (!add) continue;
    const addWrapped = function (this: Emitter, event: EventName, listener: Listener): Emitter {
      if (onlyEvent && event !== onlyEvent) return add.call(this, event, listener);
      return add.call(this, event, wrap(this, listener, wrappers));
    };
    emitter[name] = addWrapped;
  }

  for (const name of ['off', 'removeListener'] as const) {
    const remove = Reflect.get(emitter, name) as EventEmitter['off'] | undefined;
    if (!remove) continue;
    const removeWrapped = function (this: Emitter, event: EventName, listener: Listener): Emitter {
      // Node normally finds our wrapper by its `listener` property. That fails when a `once`
      // listener removes itself, and when another library, such as OpenTelemetry, has wrapped our
      // wrapper. So try each of our wrappers too, until one is removed.
      const ourWrappers = [...(wrappers.get(listener)?.values() ?? [])].reverse();
      const count = this.listenerCount?.(event);
      for (const candidate of [listener, ...ourWrappers]) {
        remove.call(this, event, candidate);
        if (this.listenerCount?.(event) !== count) break;
      }
      return this;
    };
    emitter[name] = removeWrapped;
  }
}

function wrap(emitter: object, listener: Listener, wrappers: Wrappers): Listener {
  const scope = currentScope();
  if (!scope || typeof listener !== 'function') return listener;
  // If request B adds a listener to the `req` of request A, do not bind the listener to B.
  const { req, res, body } = scope.record.ctx;
  if (emitter !== req && emitter !== res && emitter !== body) return listener;

  // Reuse the wrapper, so that adding and removing a listener in a loop does not fill the map.
  const addedIn = scope.transaction ?? scope.record;
  const listenerWrappers = wrappers.get(listener) ?? new Map<object, Listener>();
  const wrapper = listenerWrappers.get(addedIn) ?? createWrapper(listener, scopeForListener(scope));
  listenerWrappers.set(addedIn, wrapper);
  wrappers.set(listener, listenerWrappers);
  return wrapper;
}

function scopeForListener(scope: Scope): Scope {
  const frame = scope.transaction;
  if (!frame) return scope.record;
  // The listener stays in the transaction, but not in a `perRequest` factory that has added it.
  // It sees the `ctx.state` that the transaction began with, because `database.get()` throws if the
  // tenant in that state has changed (see the `key` option of `transactional`).
  return deriveScope(scope, { branch: frame.branch, valueBeingCreated: undefined });
}

function createWrapper(listener: Listener, scope: Scope): Listener {
  const wrapper: Listener = function (this: unknown, ...args) {
    // A `close` listener can use `perRequest` values only while it stays in its `CleanupCall`.
    const cleanupCall = isCurrentRequest(scope.record) ? currentScope()!.cleanupCall : undefined;
    const callScope = cleanupCall ? deriveScope(scope, { cleanupCall }) : scope;
    return enterRequest(callScope, () => callListener(callScope, listener, this, args));
  };
  wrapper.listener = listener.listener ?? listener;
  return wrapper;
}
