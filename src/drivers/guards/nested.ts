// Runs an ORM's own transactions and hooks as attempts. Otherwise two nested transactions
// could overlap and undo each other's writes, and `afterCommit` would not learn of their rollback.
import { currentAnyScope } from '../../context/storage';
import type { Database, RunSavepoint } from '../../transaction/frames';
import { RetryableCallback } from '../../transaction/retryable-callback';
import { checkNestedOptions } from '../options';
import type { NestingLevel, Work } from './nesting-level';

/**
 * Calls `callback` in a transaction or savepoint. `options` are those that the user gave to the
 * ORM.
 */
export type Enter<Tx> = (callback: (tx: Tx) => unknown, options?: unknown) => Promise<unknown>;

/** `db.transaction(work)` with no `run` around it. */
export function enterRun<Tx>(database: Database): Enter<Tx> {
  return (callback, options) => database.run(() => callWithHandle(database, callback), options);
}

/** `db.transaction(work)` inside `level`. */
export function enterSavepoint<Tx>(level: NestingLevel, runSavepoint?: RunSavepoint): Enter<Tx> {
  const { database } = level.call;
  return (callback, options) => {
    try {
      const parent = level.callersAttempt();
      checkNestedOptions(options, level.options);
      return database.savepointIn(parent, () => callWithHandle(database, callback), runSavepoint);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  };
}

function callWithHandle<Tx>(database: Database, callback: (tx: Tx) => unknown): unknown {
  const attempt = database.currentAttempt()!;
  if (attempt.level) attempt.level.ormAttempt = attempt;
  return callback(attempt.handle as Tx);
}

/** Makes `hook`, which the ORM calls before or after the user's callback, a part of `level`. */
export async function runHook(
  level: NestingLevel,
  tx: unknown,
  hook: () => unknown,
): Promise<void> {
  const { database, settings } = level.call;
  const retryable = new RetryableCallback(currentAnyScope(), database, settings, hook);
  retryable.level = level;
  await retryable.startAttempt(tx);
  level.afterCommit.push(...retryable.latestAttempt!.afterCommit);
}

/** Some ORMs skip the rollback if the release fails, so we send these statements ourselves. */
export async function runInSqlSavepoint<Tx>(
  level: NestingLevel,
  work: Work<Tx>,
  tx: Tx,
): Promise<void> {
  const { connection } = level;
  // PostgreSQL and SQLite let savepoints share a name, and use the innermost one.
  const send = (command: string): Promise<unknown> =>
    connection.sendChecked(`${command} koa_ambient`);
  await send('savepoint');
  try {
    await level.run(work, tx);
    await send('release savepoint');
  } catch (error) {
    try {
      await send('rollback to savepoint');
      await send('release savepoint');
    } catch (rollbackFailure) {
      connection.forbidCommit('savepoint', rollbackFailure);
    }
    throw error;
  }
}
