import { codedError } from '../../errors';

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
