// An `AbortSignal` has no `emit` to wrap, so each listener is wrapped as it is added. Setting
// `onabort` calls `addEventListener` too.
import { currentScope } from '../context/storage';
import { reportOrRethrow } from './call-listener';

type AbortListener = ((event: Event) => unknown) | { handleEvent?: (event: Event) => unknown };
type Method = (this: AbortSignal, ...args: unknown[]) => void;

/** A listener has only one wrapper, so the signal can still recognize it, to remove it. */
const wrappers = new WeakMap<AbortListener, AbortListener>();

const GUARDED_METHODS = {
  addEventListener: guardedMethod('addEventListener'),
  removeEventListener: guardedMethod('removeEventListener'),
};

/** Keeps this library from crashing the process in a listener of `signal`. */
export function guardAbortListeners(signal: AbortSignal): void {
  if (!Object.hasOwn(signal, 'addEventListener')) Object.defineProperties(signal, GUARDED_METHODS);
}

function guardedMethod(name: keyof EventTarget): PropertyDescriptor {
  const method: Method = function (...args) {
    // Anything else is not a listener, and the signal has its own way to refuse it.
    if (Object(args[1]) === args[1]) args[1] = wrapperOf(args[1] as AbortListener);
    const prototype = Object.getPrototypeOf(this) as Record<typeof name, Method>;
    prototype[name].apply(this, args);
  };
  return { value: method, writable: true, configurable: true };
}

function wrapperOf(listener: AbortListener): AbortListener {
  const known = wrappers.get(listener);
  if (known) return known;

  const wrapper = createWrapper(listener);
  wrappers.set(listener, wrapper);
  // For the `signal` option, Node itself passes the wrapper to `removeEventListener`.
  wrappers.set(wrapper, wrapper);
  return wrapper;
}

/** The wrapper can be `async`, because Node treats a listener's rejection like a thrown error. */
function createWrapper(listener: AbortListener): AbortListener {
  return async function (this: AbortSignal, event: Event) {
    try {
      if (typeof listener === 'function') await listener.call(this, event);
      else await listener.handleEvent?.(event);
    } catch (error) {
      const scope = currentScope();
      if (!scope) throw error;
      reportOrRethrow(scope, error);
    }
  };
}
