import type { EventEmitter } from 'node:events';
import { insideOf } from './inside';
import { currentScope, enter } from './storage';
import { reportFrom } from './wait-until';

const BOUND = Symbol('bound');

/** `once` adds a wrapper, which has the user's function as `listener`. */
export type Listener = ((...args: unknown[]) => unknown) & { listener?: Listener };

/**
 * Makes each listener that is added to `req` from now on run in the request that added it,
 * and in the transaction.
 */
export function bindListeners(req: EventEmitter & { [BOUND]?: true }): void {
  if (req[BOUND]) return;
  req[BOUND] = true;
  for (const name of ['on', 'addListener', 'prependListener'] as const) {
    const add = Reflect.get(req, name) as EventEmitter['on'] | undefined;
    if (!add) continue;
    req[name] = function (event: string | symbol, listener: Listener) {
      return add.call(this, event, bind(this, listener));
    };
  }
}

function bind(req: object, listener: Listener): Listener {
  const adder = currentScope();
  if (adder?.life.ctx.req !== req || typeof listener !== 'function') return listener;
  const { life } = adder;
  const inside = insideOf(adder);
  // The transaction's own state, because its `key` may depend on that.
  const scope = inside ? { life, branch: inside.branch, cleaningUp: inside } : life;

  const original = listener.listener ?? listener;
  const bound: Listener = function (this: unknown, ...args) {
    // `off` finds this function by its `listener`, and the wrapper of `once` removes itself.
    bound.listener = listener;
    try {
      return enter(scope, () => listener.apply(this, args));
    } catch (error) {
      // A client can go on sending after a rollback, and must not end the process by that.
      if ((error as { code?: unknown } | null)?.code !== 'ERR_TRANSACTION_ENDED') throw error;
      return reportFrom(scope, error);
    } finally {
      bound.listener = original;
    }
  };
  bound.listener = original;
  return bound;
}
