// Knex's own `transaction` method, as a `run` or as one of our savepoints.
import { isThenable } from '../context/storage';
import type { Enter } from './guards/nested';
import { override } from './guards/override';
import type { Config, Container, Knex } from './knex-client';

/** Like `enter`, but `commit()` and `rollback()` can end the transaction too, as in Knex. */
export function runKnexTransaction(
  enter: Enter<Knex>,
  container?: Container | Config,
  config?: Config,
): Promise<unknown> {
  // Without a callback, Knex resolves to the transaction, and the caller has to end it.
  if (typeof container !== 'function') {
    return new Promise((resolve, reject) => {
      const handOver = (tx: Knex): void => resolve(withCheckedCommit(tx));
      runKnexTransaction(enter, handOver, config ?? container).catch(reject);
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

  const { doNotRejectOnRollback, ...options } = config ?? {};
  const executionPromise = enter(runContainer, options).catch((error) => {
    if (error !== plainRollback || doNotRejectOnRollback === false) throw error;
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
