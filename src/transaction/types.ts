/* eslint-disable @typescript-eslint/no-explicit-any -- `Options` is `any` unless `begin` types it */
import type { Started } from '../types';

/** Tells `transactional` how your database driver or ORM runs a transaction. */
export interface TransactionalOptions<Root, Tx = Root, Options = any> {
  /** Returns the handle to use outside a transaction, such as the pool. */
  root: () => Root;
  /**
   * Begins a transaction and calls `work` with its handle. It commits if `work` resolves. If `work`
   * rejects, it rolls back and rethrows the error. To retry, it may call `work` again in a new
   * transaction. `options` is the second argument of `run`.
   */
  begin: (
    root: Root,
    work: (tx: Tx) => Promise<unknown>,
    options: Options | undefined,
  ) => PromiseLike<unknown>;
  /**
   * Creates a savepoint in `tx` and calls `work` with its handle. It releases the savepoint if
   * `work` resolves. If `work` rejects, it rolls back to the savepoint and rethrows the same error.
   */
  savepoint?: ((tx: Tx, work: (tx: Tx) => Promise<unknown>) => PromiseLike<unknown>) | undefined;
  /**
   * Returns a value that must not change during a transaction, such as the current tenant. If it
   * does change, using the transaction throws `ERR_TRANSACTION_KEY`.
   */
  key?: (() => unknown) | undefined;
}

/** A database whose transactions follow the async context. You can destructure its methods. */
export interface Transactional<Handle, Options = any> {
  /**
   * Returns the handle of the current transaction, or `root()` outside a transaction. Call it for
   * each statement, and do not store the result.
   *
   * @throws `ERR_TRANSACTION_ENDED` in code that started in a transaction that has since ended.
   * @throws `ERR_TRANSACTION_BUSY` beside an open savepoint, unless the driver is an adapter.
   * @throws `ERR_TRANSACTION_KEY` if `key()` has changed since the transaction began.
   */
  get: () => Handle;
  /**
   * Whether the calling code is inside an open transaction. Read it each time, and do not store it.
   */
  readonly inTransaction: boolean;
  /**
   * Runs `work` in a transaction. It commits and resolves to the result of `work`, or it rolls back
   * and rejects with the error of `work`. Inside a transaction, it joins that transaction. It needs
   * no request, and then settles after its `afterCommit` callbacks.
   *
   * It also rejects with the errors of `get`, and with:
   * - `ERR_TRANSACTION_OPTIONS` if a nested call has other `options` than the outermost call;
   * - `ERR_TRANSACTION_ROLLED_BACK` if a nested call failed or was not awaited, if a query
   *   came too late, if a savepoint could not be rolled back, or if `endTimeout` ended the request.
   */
  run: <T>(work: () => T, options?: Options) => Promise<Awaited<T>>;
  /**
   * Runs `work` in a savepoint, and resolves to its result. If `work` fails, only its own writes
   * are rolled back, and the call rejects with its error. Savepoints side by side take turns.
   * Outside a transaction, it acts as `run`.
   *
   * It also rejects with the errors of `run`, and inside a transaction with a `TypeError` if
   * `transactional` was given no `savepoint` option.
   */
  savepoint: <T>(work: () => T) => Promise<Awaited<T>>;
  /**
   * Calls `fn` after the outermost transaction has committed, and never after a rollback. Outside a
   * transaction, it calls `fn` at once. If `fn` fails, the error goes to the app's `error` event,
   * or is printed if there is no request.
   *
   * @throws The errors of `get`.
   */
  afterCommit: (fn: () => unknown) => void;
  /**
   * Runs `fn` outside the current transaction, and returns its result. Its queries need a second
   * connection, and a rollback does not undo them.
   */
  outside: <T>(fn: () => T) => Started<T>;
}
