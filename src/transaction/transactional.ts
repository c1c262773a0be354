import { isDeepStrictEqual } from 'node:util';
import { openInnerScope } from '../context/inner-scopes';
import type { AnyScope } from '../context/scope';
import { currentAnyScope } from '../context/storage';
import { expectFunction, expectOptions, invalid } from '../errors';
import { isInGuardedListener } from '../http/listeners/call';
import { runAsTask } from '../request/drain';
import type { Started } from '../types';
import type { ValueEntry } from '../values/entry';
import { runAfterCommit } from './after-commit';
import type { Attempt } from './attempt';
import { busyError, keyError, noSavepointError, optionsError } from './errors';
import {
  type Database,
  findFrame,
  HANDLE_TRAITS,
  type HandleTraits,
  type RunSavepoint,
  startInFrame,
} from './frames';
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
   * methods. Where `get` would throw, an adapter's statement rejects, and any other handle throws.
   */
  readonly handle: Root | Tx;
};
export function transactional(
  driver: TransactionalOptions<unknown> & { [HANDLE_TRAITS]?: HandleTraits },
): Transactional<unknown> & { handle: unknown } {
  checkDriver(driver);
  // Frames point to this object, which tells them from those of other `transactional()` calls.
  // The adapters call its methods, so it is separate from the result, which users may change.
  const database: Database = {
    run: rejectInsteadOfThrow(run),
    currentAttempt: () => expectOpen(findAttempt()),
    savepointIn,
  };

  function findAttempt(): Attempt | undefined {
    const scope = currentAnyScope();
    const attempt = findFrame(scope, database)?.attempt;
    if (attempt && scope.valueBeingCreated) noteUseByFactory(scope.valueBeingCreated, attempt);
    return attempt;
  }

  /** A rollback forgets `value`, unless its own factory began that transaction or savepoint. */
  function noteUseByFactory(value: ValueEntry, attempt: Attempt): void {
    if (value.status !== 'pending') return;
    const around = findFrame({ transaction: value.transaction }, database)?.attempt;
    if (around?.settings === attempt.settings) around.addValue(value);
  }

  /** Returns `attempt`. It throws if that has ended, or if the key has changed. */
  function expectOpen(attempt: Attempt | undefined): Attempt | undefined {
    if (!attempt) return undefined;
    attempt.expectOpen();
    const key = driver.key?.();
    if (!Object.is(key, attempt.settings.key)) throw keyError(attempt.settings.key, key);
    return attempt;
  }

  /**
   * Like `expectOpen`. Without a guard, nothing would notice what a savepoint's rollback undoes.
   */
  function expectUsable(attempt: Attempt | undefined): Attempt | undefined {
    expectOpen(attempt);
    if (attempt && !attempt.level && attempt.savepoints.size > 0) throw busyError();
    return attempt;
  }

  /** What `get()` returns, and what `db` forwards to. */
  function currentHandle(isForDb: boolean): unknown {
    const attempt = findAttempt();
    if (!attempt) return driver.root();
    if (!isForDb || !leavesCheckToAdapter(attempt)) expectUsable(attempt);
    if (attempt.level) attempt.level.connection.mayGetStatement = true;
    return attempt.handle;
  }

  function begin(callback: () => unknown, options?: unknown): Promise<unknown> {
    const settings = { key: driver.key?.(), options };
    return keepBusy((scope) => {
      const retryable = new RetryableCallback(scope, database, settings, callback);
      return runTransaction(retryable, () =>
        driver.begin(driver.root(), (tx) => retryable.startAttempt(tx), options),
      );
    });
  }

  function run(callback: () => unknown, options?: unknown): Promise<unknown> {
    expectFunction('run()', 'work', callback);
    const outer = expectUsable(findAttempt());
    if (!outer) return begin(callback, options);

    const { options: outerOptions, canJoin = isDeepStrictEqual } = outer.settings;
    const hasOptions = options !== undefined && options !== null;
    if (hasOptions && !canJoin(options, outerOptions ?? {})) {
      throw optionsError(outerOptions, options);
    }
    const nested = outer.join(callback);
    // If this fails, the outer `run` rejects too. So a call that nobody awaits is not left
    // unnoticed, and does not have to crash the process as an unhandled rejection.
    nested.catch(() => {});
    return nested;
  }

  function savepoint(callback: () => unknown, options?: unknown): Promise<unknown> {
    expectFunction('savepoint()', 'work', callback);
    if (options !== undefined) {
      throw invalid('savepoint()', 'options', options, 'Pass them to the outermost run().');
    }
    const parent = database.currentAttempt();
    return parent ? savepointIn(parent, callback) : begin(callback);
  }

  function savepointIn(parent: Attempt, callback: () => unknown, runOwn?: RunSavepoint) {
    if (!driver.savepoint) throw noSavepointError();
    const scope = currentAnyScope();
    const retryable = new RetryableCallback(
      scope,
      database,
      parent.settings,
      callback,
      parent,
      runOwn,
    );
    return runSavepoint(parent, retryable, () =>
      driver.savepoint!(parent.handle, (tx) => retryable.startSavepointAttempt(tx)),
    );
  }

  function afterCommit(fn: () => unknown): void {
    expectFunction('afterCommit()', 'fn', fn);
    const attempt = expectUsable(findAttempt());
    const callback = { fn, caller: currentAnyScope() };
    if (attempt) attempt.afterCommit.push(callback);
    else void keepBusy((scope) => runAfterCommit(scope, [callback]));
  }

  function outside<T>(fn: () => T): Started<T> {
    expectFunction('outside()', 'fn', fn);
    const scope = currentAnyScope();
    return openInnerScope(scope, () => startInFrame(scope, database, {}, fn));
  }

  const traits = driver[HANDLE_TRAITS];
  const readMember = traits?.readMember.bind(traits, database);
  database.handle = createHandle(() => currentHandle(true), traits?.isObject, readMember);
  return {
    get: () => currentHandle(false),
    handle: database.handle,
    get inTransaction() {
      return findAttempt()?.status === 'open';
    },
    run: database.run,
    savepoint: rejectInsteadOfThrow(savepoint),
    afterCommit,
    outside,
  };
}

/**
 * Whether a late use of `db` gets a rejection from the adapter's guard, instead of a throw. Each is
 * chosen where the other could crash the process with an unhandled rejection:
 *
 * - In `Promise.all([save(), db.query(sql)])`, a throw leaves nobody to await `save()`.
 * - In `req.on('data', () => { db.query(sql); })`, nobody awaits the query, and the client decides
 *   how late it comes. Our wrapper of the listener can catch only a throw.
 */
function leavesCheckToAdapter(attempt: Attempt): boolean {
  return attempt.level !== undefined && !isInGuardedListener();
}

/** Calls `work` with the caller's scope. `drain()` waits for it, also if there is no request. */
function keepBusy<T>(work: (scope: AnyScope) => Promise<T>): Promise<T> {
  const scope = currentAnyScope();
  return scope.record ? work(scope) : runAsTask(scope, work);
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
      return openInnerScope(currentAnyScope(), () => fn(callback, options)) as Promise<never>;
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
