import type { Context } from 'koa';
import { requireScope } from '../context/current-ctx';
import type { Scope } from '../context/scope';
import { currentScope } from '../context/storage';
import { codedError, expectFunction, expectOptions } from '../errors';
import type { Outcome } from '../request/end-tracker';
import type { RequestRecord } from '../request/record';
import type { CtxCallback } from '../types';
import { forgetUses, recordUse, runningCleanupCall, ValueEntry } from './entry';
import { hasExpired } from './expiry';
import { type Definition, runFactory } from './factory';
import { addCaller, changedKeyError, findChangedKey } from './state-reads';

/** What `perRequest` returns. Its methods work on the value of the current request or job. */
export interface PerRequest<T> {
  /**
   * Returns the request's value, and calls the factory if there is none yet.
   *
   * @throws `ERR_NO_CTX` outside a request or job.
   * @throws `ERR_CTX_ENDED` if the request has ended, and the value has a `dispose` function or
   * holds a value that has one. An `onEnd` callback and an `error` listener can still get it.
   * @throws An `Error` if there is no factory and no value was set, if factories form a cycle, or
   * if the factory reads a key of `ctx.state` that `withState` or `pushState` has changed.
   */
  get(): T;
  /** Returns the request's value, or `undefined`. It never calls the factory, and never throws. */
  peek(): T | undefined;
  /**
   * Replaces the request's value. `dispose` is not called for a value that you set.
   *
   * @throws `ERR_NO_CTX` outside a request or job.
   */
  set(value: T): void;
  /**
   * Makes the next `get()` call the factory again. The old value is still disposed of at the end.
   *
   * @throws `ERR_NO_CTX` outside a request or job.
   */
  reset(): void;
}

/** The options of `perRequest`. */
export interface PerRequestOptions<T> {
  /**
   * Releases a value when its request has ended. It is called once for each value that the factory
   * created. If it throws or rejects, the error goes to the app's `error` event.
   */
  dispose?: (value: Awaited<T>, outcome: Outcome) => unknown;
}

/**
 * Defines a value that is created on first use, once per request, by the async factory `create`.
 * `get()` returns a promise, which parallel callers share. After a rejection, the next `get()`
 * calls the factory again. Call `perRequest` once, at the top of a module.
 *
 * @example
 * const logFile = perRequest(() => open('audit.log', 'a'), { dispose: (file) => file.close() });
 * await (await logFile.get()).write('Signed in\n');
 */
export function perRequest<T, Ctx extends object = Context>(
  create: CtxCallback<PromiseLike<T>, Ctx>,
  options?: PerRequestOptions<T>,
): PerRequest<Promise<T>>;
/**
 * Defines a value that is created on first use, once per request, by the factory `create`. Without
 * a factory, each request has to `set()` the value. Call `perRequest` once, at the top of a module.
 *
 * @example
 * const cache = perRequest(() => new Map<string, string>());
 * cache.get().set('greeting', 'hello');
 */
export function perRequest<T, Ctx extends object = Context>(
  create?: CtxCallback<T, Ctx>,
  options?: PerRequestOptions<T>,
): PerRequest<T>;
export function perRequest(
  create?: (ctx: Context) => unknown,
  options: PerRequestOptions<unknown> = {},
): PerRequest<unknown> {
  expectOptions('perRequest()', 'options', options, ['dispose']);
  const { dispose } = options;
  if (create !== undefined) expectFunction('perRequest()', 'create', create);
  if (dispose !== undefined) expectFunction('perRequest()', 'dispose', dispose);

  const definition: Definition | undefined = create && { create, dispose };
  const hasDispose = dispose !== undefined;

  function findEntry(scope: Scope): ValueEntry | undefined {
    const entry = scope.record.values?.get(handle);
    return entry?.status === 'failed' || entry?.isForgotten ? undefined : entry;
  }

  function addEntry({ record, cleanupCall, transaction }: Scope): ValueEntry {
    const entry = new ValueEntry(cleanupCall !== undefined, transaction);
    removeEntry(record);
    record.values ??= new Map();
    record.values.set(handle, entry);
    return entry;
  }

  function removeEntry({ values }: RequestRecord): void {
    const entry = values?.get(handle);
    if (entry) forgetUses(entry);
    values?.delete(handle);
  }

  const handle: PerRequest<unknown> = {
    get() {
      const scope = requireScope('get() of a perRequest value');
      const existing = findEntry(scope);
      if (hasExpired(scope, existing, hasDispose)) {
        // A running factory may yet return plain data, which does not expire.
        if (existing?.status === 'pending' && !hasDispose) {
          return Promise.resolve(existing.value).then(() => handle.get());
        }
        // Only a clean-up call may go on, to a new value that lasts until the call has finished.
        if (!runningCleanupCall(scope)?.mayCreateValues) throw requestEndedError();
      } else if (existing?.status === 'pending' && isLate(existing) && !isLate(scope)) {
        // That factory fails if it still needs its transaction. This caller can then start anew.
        return Promise.allSettled([existing.value]).then(() => handle.get());
      } else if (existing) {
        return use(scope, existing);
      }

      if (!definition) throw notSetError();
      const entry = addEntry(scope);
      recordUse(scope, entry);
      return runFactory(scope, entry, definition);
    },

    peek() {
      const scope = currentScope();
      const entry = scope && findEntry(scope);
      if (!entry || hasExpired(scope, entry, hasDispose)) return undefined;
      try {
        return use(scope, entry);
      } catch {
        return undefined;
      }
    },

    set(value) {
      const entry = addEntry(requireScope('set() of a perRequest value'));
      entry.status = 'made';
      entry.value = value;
    },

    reset() {
      removeEntry(requireScope('reset() of a perRequest value').record);
    },
  };
  return handle;
}

/** Returns a value that already exists. It throws if the code in `scope` must not have it. */
function use(scope: Scope, entry: ValueEntry): unknown {
  const changedKey = findChangedKey(scope, entry);
  if (changedKey !== undefined) throw changedKeyError(changedKey);
  recordUse(scope, entry);
  addCaller(scope, entry);
  return entry.value;
}

/** Whether this code started in a transaction or savepoint that has ended since. */
function isLate({ transaction }: Pick<Scope, 'transaction'>): boolean {
  const status = transaction?.attempt?.status;
  return status !== undefined && status !== 'open';
}

function requestEndedError(): Error {
  return codedError(
    'ERR_CTX_ENDED',
    'get() was called on a perRequest value after its request had ended. The value has a ' +
      'dispose function, or holds a value that has one. Await this code in the request, pass its ' +
      'promise to waitUntil(), or give it a context of its own with runInCtx({}, fn).',
  );
}

function notSetError(): Error {
  return new Error(
    'This perRequest value has no factory and was not set in this request. ' +
      'Call set() first, or use peek().',
  );
}
