import { isDeepStrictEqual } from 'node:util';
import { requireScope } from '../context/current-ctx';
import type { Scope } from '../context/scope';
import { currentScope, type Started, startInScope } from '../context/storage';
import { expectFunction, expectOptions } from '../errors';
import { runAfterCommit } from './after-commit';
import type { Attempt } from './attempt';
import type { Database } from './driver-call';
import { busyError, keyError, noSavepointError, optionsError } from './errors';
import { findAttempt, scopeOutside, startDriverCall } from './frames';
import { createHandle } from './handle';
import { runSavepoint, runTransaction } from './lifecycle';
import { RetryableCallback } from './retryable-callback';
import type { Transactional, TransactionalOptions } from './types';

const CALLER = 'transactional()';

/**
 * Returns a database object that lets modules share a transaction without passing it as an
 * argument. Subpaths such as `koa-ambient/knex` export a `driver` for each common ORM.
 *
 * @throws A `TypeError` if an option is missing, unknown or not a function.
 * @example
 * const database = transactional(knexDriver(knex));
 * const db = database.handle;
 * await database.run(async () => {
 *   await db('orders').insert(order);
 *   database.afterCommit(() => sendReceipt(order));
 * });
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- unless `begin` types its options
export function transactional<Root, Tx = Root, Options = any>(
  driver: TransactionalOptions<Root, Tx, Options>,
): Transactional<Root | Tx, Options> & {
  /**
   * One object that forwards each use to `get()`. It is safe to store and to export, and so are its
   * methods. A use throws the errors of `get`.
   */
  readonly handle: Root | Tx;
};
export function transactional(
  driver: TransactionalOptions<unknown>,
): Transactional<unknown> & { handle: unknown } {
  checkDriver(driver);
  // Frames point to this object, which tells them from those of other `transactional()` calls.
  // The adapters call its methods, so it is separate from the result, which users may change.
  const database: Database = {
    get,
    run: rejectInsteadOfThrow(run),
    savepoint: rejectInsteadOfThrow(savepoint),
    currentAttempt: () => openAttempt(currentScope()),
  };

  /** The attempt that code in `scope` runs in, if any. Throws if it has ended or the key has changed. */
  function openAttempt(scope: Scope | undefined): Attempt | undefined {
    const attempt = scope && findAttempt(scope, database);
    if (!attempt) return undefined;
    attempt.expectOpen();
    const key = driver.key?.();
    if (!Object.is(key, attempt.settings.key)) {
      throw keyError(attempt.settings.key, key);
    }
    return attempt;
  }

  /** Like `openAttempt`, but it also throws while a savepoint is open. */
  function usableAttempt(scope: Scope | undefined): Attempt | undefined {
    const attempt = openAttempt(scope);
    if (attempt?.openSavepoint && !attempt.openSavepoint.allowsParent) throw busyError();
    return attempt;
  }

  function begin(scope: Scope, callback: () => unknown, options?: unknown): Promise<unknown> {
    const settings = { key: driver.key?.(), options };
    const retryable = new RetryableCallback(scope, database, settings, callback);
    return runTransaction(retryable, () =>
      startDriverCall({ database, settings }, () =>
        driver.begin(driver.root(), (tx) => retryable.startAttempt(tx), options),
      ),
    );
  }

  function get(): unknown {
    const attempt = usableAttempt(currentScope());
    return attempt ? attempt.handle : driver.root();
  }

  function run(callback: () => unknown, options?: unknown): Promise<unknown> {
    expectFunction('run()', 'work', callback);
    const scope = requireScope('run()');
    const outer = usableAttempt(scope);
    if (!outer) return begin(scope, callback, options);

    const outerOptions = outer.settings.options;
    const hasOptions = options !== undefined && options !== null;
    if (hasOptions && !isDeepStrictEqual(options, outerOptions ?? {})) {
      throw optionsError(outerOptions, options);
    }
    const nested = outer.join(callback);
    // If this fails, the outer `run` rejects too. So a call that nobody awaits is not left
    // unnoticed, and does not have to crash the process as an unhandled rejection.
    nested.catch(() => {});
    return nested;
  }

  function savepoint(callback: () => unknown): Promise<unknown> {
    expectFunction('savepoint()', 'work', callback);
    const scope = requireScope('savepoint()');
    const parent = usableAttempt(scope);
    if (!parent) return begin(scope, callback);
    if (parent.openSavepoint) throw busyError();
    if (!driver.savepoint) throw noSavepointError();
    const retryable = new RetryableCallback(scope, database, parent.settings, callback);
    return runSavepoint(parent, retryable, () =>
      startDriverCall({ database, settings: parent.settings }, () =>
        driver.savepoint!(parent.handle, (tx) => retryable.startSavepointAttempt(tx)),
      ),
    );
  }

  function afterCommit(fn: () => unknown): void {
    expectFunction('afterCommit()', 'fn', fn);
    const scope = requireScope('afterCommit()');
    const attempt = usableAttempt(scope);
    const callback = { fn, branch: scope.branch };
    if (attempt) attempt.afterCommit.push(callback);
    else runAfterCommit(scope, [callback]);
  }

  function outside<T>(fn: () => T): Started<T> {
    expectFunction('outside()', 'fn', fn);
    return startInScope(scopeOutside(requireScope('outside()'), database), fn);
  }

  return {
    get,
    handle: createHandle(get),
    run: database.run,
    savepoint: database.savepoint,
    afterCommit,
    outside,
  };
}

/**
 * Turns a throw into a rejection, and returns any promise from `fn` unchanged. An `async` wrapper
 * would return a new promise, which lacks the rejection handler that `run` adds to a nested call.
 */
function rejectInsteadOfThrow(
  fn: (callback: () => unknown, options?: unknown) => Promise<unknown>,
): Transactional<unknown>['run'] {
  return (callback: () => unknown, options?: unknown): Promise<never> => {
    try {
      return fn(callback, options) as Promise<never>;
    } catch (error) {
      return Promise.reject(error as Error);
    }
  };
}

function checkDriver(driver: TransactionalOptions<unknown>): void {
  expectOptions(CALLER, 'options', driver, ['root', 'begin', 'savepoint', 'key']);
  for (const name of ['root', 'begin'] as const) expectFunction(CALLER, name, driver[name]);
  for (const name of ['savepoint', 'key'] as const) {
    if (driver[name] !== undefined) expectFunction(CALLER, name, driver[name]);
  }
}
