import { inspect } from 'node:util';

/**
 * The error for an invalid argument. Its message names the call, the option, the value and the fix.
 */
export function invalid(caller: string, name: string, value: unknown, fix: string): TypeError {
  return new TypeError(`${caller}: ${name} cannot be ${show(value)}. ${fix}`);
}

export function expectFunction(caller: string, name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalid(caller, name, value, 'Pass a function.');
}

export function expectObject(
  caller: string,
  name: string,
  value: unknown,
): asserts value is object {
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return;
  throw invalid(caller, name, value, 'Pass an object.');
}

/** Throws unless `value` is an object that has its values as properties. */
export function expectRecord(
  caller: string,
  name: string,
  value: unknown,
): asserts value is object {
  expectObject(caller, name, value);
  if (typeof (value as PromiseLike<unknown>).then === 'function') {
    throw invalid(caller, name, value, 'Await it first.');
  }
  if (Symbol.iterator in value) throw invalid(caller, name, value, 'Use Object.fromEntries().');
}

/** Throws unless `value` is an object and all of its keys are in `known`. */
export function expectOptions(caller: string, name: string, value: unknown, known: string[]): void {
  expectRecord(caller, name, value);
  for (const [key, item] of Object.entries(value)) {
    if (known.includes(key)) continue;
    const fix = `Use one of: ${known.join(', ')}.`;
    throw new TypeError(`${caller}: unknown option ${key} (${show(item)}) in ${name}. ${fix}`);
  }
}

export function expectApp(caller: string, app: unknown): void {
  if (!isApp(app)) throw invalid(caller, 'app', app, 'Pass a Koa app: new Koa().');
}

export function isApp(app: unknown): boolean {
  const { handleRequest, request } = (app ?? {}) as Record<string, unknown>;
  return typeof handleRequest === 'function' && Boolean(request);
}

/** Formats a value for an error message, on one line. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, breakLength: Infinity });
}

const ERROR_CODES = [
  'ERR_NO_CTX',
  'ERR_CTX_ENDED',
  'ERR_END_TIMEOUT',
  'ERR_TRANSACTION_BUSY',
  'ERR_TRANSACTION_BYPASS',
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
