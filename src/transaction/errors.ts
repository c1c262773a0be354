import type { AnyScope } from '../context/scope';
import { codedError, show } from '../errors';
import { reportError } from '../request/report-error';

/** For an error that no caller can catch. With no request, there is no app to emit it on. */
export function reportOrPrint(scope: AnyScope, error: unknown): void {
  if (scope.record) reportError(scope, error);
  else console.error(error);
}

export function endedError(): Error {
  return codedError(
    'ERR_TRANSACTION_ENDED',
    'This code started in a transaction or savepoint that has already ended. Await the code ' +
      'inside the transaction, pass it to afterCommit(), or run it in outside().',
  );
}

export function keyError(initialKey: unknown, currentKey: unknown): Error {
  return codedError(
    'ERR_TRANSACTION_KEY',
    `The transaction began under the key ${show(initialKey)}, and was used under ` +
      `${show(currentKey)}. Change the key before run(), or start another transaction in outside().`,
  );
}

export function busyError(): Error {
  return codedError(
    'ERR_TRANSACTION_BUSY',
    'The outer transaction was used while a savepoint was open. A rollback of the savepoint would ' +
      'undo this statement too. Await each savepoint() before other code uses the transaction.',
  );
}

export function optionsError(outerOptions: unknown, nestedOptions: unknown): Error {
  return codedError(
    'ERR_TRANSACTION_OPTIONS',
    `A nested run() has the options ${show(nestedOptions)}, but joins a transaction that has ` +
      `${show(outerOptions ?? {})}. Pass the options to the outermost run(), or start another ` +
      'transaction in outside().',
  );
}

export function noSavepointError(): TypeError {
  return new TypeError(
    'savepoint(): transactional() was given no savepoint option. Add one, such as ' +
      '(tx, work) => tx.transaction(work), or use run() to join the transaction.',
  );
}

const ROLLBACK_REASONS = {
  nested: 'a nested run() failed. To go on after a failure, use savepoint() instead of run().',
  unawaited:
    'a nested run(), a savepoint() or a nested transaction had not finished. Await it, with ' +
    'Promise.allSettled if there are several.',
  savepoint: 'a savepoint could not be rolled back. Check the savepoint option and the connection.',
  timeout: 'endTimeout ended the request. Set a time limit on whatever the transaction awaits.',
  late:
    'code that nothing awaited used the database too late. Await every query, and use ' +
    'for...of instead of forEach().',
  // Only an adapter can notice the rest.
  conflict: 'a statement had met a serialization failure or a deadlock, and no retry was possible.',
  statement: 'a statement had failed. To go on after a failure, run the statement in savepoint().',
  connection: 'the connection was lost or left in an unknown state, as after a query timeout.',
  ended: 'the transaction was ended, or told to roll back, by something other than run().',
  stream: 'a COPY or a custom query had not finished. Finish it inside run().',
  overlap:
    "a statement was sent while another caller's savepoint or nested transaction was open, and " +
    'its rollback undid that statement. Give the statement a savepoint() of its own, or send it later.',
};

export type RollbackReason = keyof typeof ROLLBACK_REASONS;

export function rolledBackError(reason: RollbackReason, cause?: unknown): Error {
  const message = `Rolled back, because ${ROLLBACK_REASONS[reason]}`;
  return codedError('ERR_TRANSACTION_ROLLED_BACK', message, cause);
}

export function workNotAwaitedError(): TypeError {
  return new TypeError(
    'transactional(): the begin or savepoint option did not wait for work(tx) to finish. ' +
      "Call work(tx) there, await it, and return the driver's promise.",
  );
}
