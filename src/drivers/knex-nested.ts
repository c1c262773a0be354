// Knex's own nested transaction, run as one of our savepoints.
import { isThenable } from '../context/storage';
import { runNested } from './guards/nested';
import type { NestingLevel } from './guards/nesting-level';
import { override } from './guards/override';
import type { Config, Container, Knex } from './knex-client';

/** Like `runNested`, but `commit()` and `rollback()` can end the transaction too, as in Knex. */
export function runKnexNested(
  level: NestingLevel,
  container?: Container | Config,
  config?: Config,
): Promise<unknown> {
  // Without a callback, Knex resolves to the transaction, and the caller has to end it.
  if (typeof container !== 'function') {
    return new Promise((resolve, reject) => {
      const handOver = (tx: Knex): void => resolve(withCheckedCommit(tx));
      runKnexNested(level, handOver, config ?? container).catch(reject);
    });
  }
  // Knex does not reject after a `rollback()` that was given no error, unless it is told to.
  const plainRollback = new Error('The transaction was rolled back');

  function runContainer(tx: Knex): Promise<unknown> {
    return new Promise((resolve, reject) => {
      function commit(value: unknown): Promise<unknown> {
        resolve(value);
        return ended;
      }
      function rollback(error: Error = plainRollback): Promise<unknown> {
        reject(error);
        return ended;
      }
      const result = (container as Container)(override(tx, { commit, rollback, executionPromise }));
      if (isThenable(result)) result.then(resolve, reject);
    });
  }

  const executionPromise = runNested(level, runContainer, config).catch((error) => {
    if (error !== plainRollback || config?.doNotRejectOnRollback === false) throw error;
  });
  const ended = executionPromise.catch(() => {});
  return executionPromise;
}

/** Knex's `commit()` never rejects. Without a callback, nothing else would report a rollback. */
function withCheckedCommit(tx: Knex): Knex {
  function commit(value: unknown): Promise<unknown> {
    void tx.commit(value);
    return tx.executionPromise;
  }
  return override(tx, { commit });
}
