const ERROR_CODES = [
  'ERR_NO_CTX',
  'ERR_CTX_ENDED',
  'ERR_END_TIMEOUT',
  'ERR_TRANSACTION_BUSY',
  'ERR_TRANSACTION_ENDED',
  'ERR_TRANSACTION_IN_DOUBT',
  'ERR_TRANSACTION_KEY',
  'ERR_TRANSACTION_OPTIONS',
  'ERR_TRANSACTION_ROLLED_BACK',
] as const;

type ErrorCode = (typeof ERROR_CODES)[number];

/** Creates one of the errors that the docs list under "Error codes". */
export function codedError(code: ErrorCode, message: string, cause?: unknown): Error {
  return Object.assign(new Error(message, cause === undefined ? {} : { cause }), { code });
}

/** An ORM such as Drizzle makes our error the `cause` of its own. */
export function isLibraryError(error: unknown): boolean {
  return hasOurCode(error) || hasOurCode((error as Error | null)?.cause);
}

function hasOurCode(error: unknown): boolean {
  return ERROR_CODES.includes((error as { code?: ErrorCode } | null)?.code as ErrorCode);
}
