import { codedError } from '../../errors';

export function lostCommitError(cause: unknown): Error {
  return codedError(
    'ERR_TRANSACTION_IN_DOUBT',
    'The answer to the commit was lost, so the transaction may or may not have been committed. ' +
      'Check the data before you repeat the work.',
    cause,
  );
}

export function endingError(statement: string): TypeError {
  const [firstWord] = /^\w*/.exec(statement)!;
  return new TypeError(
    `Do not send this ${firstWord.toUpperCase()} statement inside run(), because it would begin or ` +
      'end a transaction. run() commits when its callback resolves, and rolls back when it throws. ' +
      'Use savepoint() for a nested transaction, and send other such statements outside run().',
  );
}

export function openStreamError(): Error {
  return codedError(
    'ERR_TRANSACTION_BUSY',
    "A query stream still occupies the transaction's connection. Read the stream to its end, or " +
      'destroy it, before the next statement. To write for each row, read the rows in pages.',
  );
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
