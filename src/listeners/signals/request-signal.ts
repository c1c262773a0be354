import { currentScope } from '../../context/storage';
import { reportOrRethrow } from '../call-listener';
import { guardedMethods } from './guarded-methods';

const REQUEST_METHODS = guardedMethods((error) => {
  const scope = currentScope();
  if (!scope) throw error;
  reportOrRethrow(scope, error);
});

/** Keeps this library from crashing the process in a listener of a request's `signal`. */
export function guardAbortListeners(signal: AbortSignal): void {
  if (!Object.hasOwn(signal, 'addEventListener')) Object.defineProperties(signal, REQUEST_METHODS);
}
