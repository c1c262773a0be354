import { currentScope } from '../../context/storage';
import { callGuarded, reportOrRethrow } from './call';

const CTX_SIGNAL_METHODS = guardedMethods((error) => {
  const scope = currentScope();
  if (!scope) throw error;
  reportOrRethrow(scope, error);
});

/** Keeps this library from crashing the process in a listener of a request's `signal`. */
export function guardAbortListeners(signal: AbortSignal): void {
  if (!Object.hasOwn(signal, 'addEventListener')) {
    Object.defineProperties(signal, CTX_SIGNAL_METHODS);
  }
}

// An `AbortSignal` has no `emit` to wrap, so each listener is wrapped as it is added. Setting
// `onabort` calls `addEventListener` too.

type AbortListener = ((event: Event) => unknown) | { handleEvent?: (event: Event) => unknown };
type MethodName = 'addEventListener' | 'removeEventListener';
type Method = (this: AbortSignal, ...args: unknown[]) => void;
type MethodDescriptor = { value: Method; writable: true; configurable: true };
type OnError = (error: unknown) => void;

/** The methods for a signal that passes the errors and rejections of its listeners to `onError`. */
export function guardedMethods(onError: OnError): Record<MethodName, MethodDescriptor> {
  /** A listener has only one wrapper, so the signal can still recognize it, to remove it. */
  const wrappers = new WeakMap<AbortListener, AbortListener>();

  function wrapperOf(listener: AbortListener): AbortListener {
    const known = wrappers.get(listener);
    if (known) return known;

    const wrapper = createWrapper(listener, onError);
    wrappers.set(listener, wrapper);
    // For the `signal` option, Node itself passes the wrapper to `removeEventListener`.
    wrappers.set(wrapper, wrapper);
    return wrapper;
  }

  function guardedMethod(name: MethodName): MethodDescriptor {
    const method: Method = function (...args) {
      // Anything else is not a listener, and the signal has its own way to refuse it.
      if (Object(args[1]) === args[1]) args[1] = wrapperOf(args[1] as AbortListener);
      const prototype = Object.getPrototypeOf(this) as Record<MethodName, Method>;
      prototype[name].apply(this, args);
    };
    return { value: method, writable: true, configurable: true };
  }

  return {
    addEventListener: guardedMethod('addEventListener'),
    removeEventListener: guardedMethod('removeEventListener'),
  };
}

/** The wrapper can be `async`, because Node treats a listener's rejection like a thrown error. */
function createWrapper(listener: AbortListener, onError: OnError): AbortListener {
  return async function (this: AbortSignal, event: Event) {
    try {
      if (typeof listener === 'function') await callGuarded(listener, this, [event]);
      else if (listener.handleEvent) await callGuarded(listener.handleEvent, listener, [event]);
    } catch (error) {
      onError(error);
    }
  };
}
