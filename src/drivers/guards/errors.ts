import { codedError } from '../../context/library-errors';

const ROLLBACK_REASONS = {
  statement: 'a statement had failed. To go on after a failure, run the statement in savepoint().',
  connection: 'the state of the connection became unknown, for example after a query timeout.',
  ended: 'the transaction was ended by something other than run().',
  stream: 'a COPY or a custom query had not finished. Finish it inside run().',
  nested: "the ORM's own nested transaction had not finished. Await it.",
  savepoint: 'a savepoint could not be ended in order.',
  overlap:
    "a statement was sent while another caller's nested transaction was open, and the rollback " +
    'of that transaction undid it. Await each nested transaction before you send other statements.',
};

export type RollbackReason = keyof typeof ROLLBACK_REASONS;

export function rollbackError(reason: RollbackReason, cause?: unknown): Error {
  const message = `Rolled back, because ${ROLLBACK_REASONS[reason]}`;
  return codedError('ERR_TRANSACTION_ROLLED_BACK', message, cause);
}

export function lostCommitError(cause: unknown): Error {
  return codedError(
    'ERR_TRANSACTION_IN_DOUBT',
    'The answer to the commit was lost, so the transaction may or may not have been committed. ' +
      'Check the data before you repeat the work.',
    cause,
  );
}

export function earlyCommitError(): TypeError {
  return new TypeError('Do not commit inside run(). It commits when its callback has resolved.');
}

/** Throws unless the user's object is one that the adapter supports. */
export function expectSupported(
  isSupported: unknown,
  adapter: string,
  supported: string,
): asserts isSupported {
  if (isSupported) return;
  throw new TypeError(
    `${adapter}() supports only ${supported}. For anything else, see "Another driver" in ` +
      'docs/drivers.md of koa-ambient.',
  );
}

export function hasMethods(object: unknown, ...names: string[]): boolean {
  const members = object as Record<string, unknown> | undefined;
  return names.every((name) => typeof members?.[name] === 'function');
}
