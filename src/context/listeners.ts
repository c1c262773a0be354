import type { EventEmitter } from 'node:events';
import { currentScope, enter } from './storage';

const BOUND = Symbol('bound');

/** `once` adds a wrapper, which has the user's function as `listener`. */
export type Listener = ((...args: unknown[]) => unknown) & { listener?: Listener };

/** Makes each listener that is added to `req` from now on run in the request that added it. */
export function bindListeners(req: EventEmitter & { [BOUND]?: true }): void {
  if (req[BOUND]) return;
  req[BOUND] = true;
  for (const name of ['on', 'addListener', 'prependListener'] as const) {
    const add = Reflect.get(req, name) as EventEmitter['on'] | undefined;
    if (!add) continue;
    req[name] = function (event: string | symbol, listener: Listener) {
      return add.call(this, event, bind(listener));
    };
  }
}

function bind(listener: Listener): Listener {
  const scope = currentScope();
  if (!scope || typeof listener !== 'function') return listener;

  const original = listener.listener ?? listener;
  const bound: Listener = function (this: unknown, ...args) {
    // `off` finds this function by its `listener`, and the wrapper of `once` removes itself.
    bound.listener = listener;
    try {
      return enter(scope.life, () => listener.apply(this, args));
    } finally {
      bound.listener = original;
    }
  };
  bound.listener = original;
  return bound;
}
