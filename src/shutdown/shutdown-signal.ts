import { setMaxListeners } from 'node:events';
import { guardedMethods } from '../http/listeners/signal';
import { shared } from '../shared';

export const shutdownController = shared('shutdownController', createController);

/**
 * This signal is aborted when `stopOnSignal` begins to stop the process. Use it to end work that
 * never finishes by itself, such as an event stream. If a listener fails, its error is printed.
 *
 * The signal lives as long as the process, so remove a request's listener when that request ends.
 *
 * @example
 * const end = () => ctx.res.end();
 * shutdownSignal.addEventListener('abort', end);
 * onEnd(() => shutdownSignal.removeEventListener('abort', end));
 * if (shutdownSignal.aborted) end();
 */
export const shutdownSignal: AbortSignal = shutdownController.signal;

function createController(): AbortController {
  const controller = new AbortController();
  const { signal } = controller;
  const methods = guardedMethods((error) => console.error(error));
  const addGuarded = methods.addEventListener.value;

  function addEventListener(...args: unknown[]): void {
    try {
      // The limit is lifted each time, because `fetch` may set one on the signal that it is given.
      setMaxListeners(0, signal);
    } catch {
      // Under jsdom, the signal is not one of Node's, and has no limit.
    }
    addGuarded.apply(signal, args);
  }
  methods.addEventListener.value = addEventListener;
  Object.defineProperties(signal, methods);
  return controller;
}
