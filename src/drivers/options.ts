// The options of `run`, which mean the same on every adapter, in the spelling of any ORM.
import { isDeepStrictEqual } from 'node:util';
import { show } from '../errors';
import { warnOnce } from './guards/warnings';

/** From the weakest to the strictest. */
const ISOLATION_LEVELS = [
  'read uncommitted',
  'read committed',
  'repeatable read',
  'serializable',
] as const;

export type IsolationLevel = (typeof ISOLATION_LEVELS)[number];

export interface RunOptions {
  isolationLevel?: IsolationLevel | undefined;
  accessMode?: 'read only' | 'read write' | undefined;
  retries?: number | undefined;
  /** Every option whose name or value `parseOptions` does not know. */
  others?: Record<string, unknown> | undefined;
}

export function parseOptions(options: unknown): RunOptions {
  if (options === undefined || options === null) return {};
  if (typeof options !== 'object') return { others: { options } };
  const { isolationLevel, serializable, accessMode, readOnly, retries, ...rest } =
    options as Record<string, unknown>;
  const others = Object.entries(rest).filter(([, value]) => value !== undefined);
  const parsed: RunOptions = {};

  const level = ISOLATION_LEVELS.find((each) => isSpelling(isolationLevel, each));
  if (serializable) parsed.isolationLevel = 'serializable';
  else if (level) parsed.isolationLevel = level;
  else if (isolationLevel) others.push(['isolationLevel', isolationLevel]);

  if (readOnly || isSpelling(accessMode, 'read only')) parsed.accessMode = 'read only';
  else if (accessMode && !isSpelling(accessMode, 'read write')) {
    others.push(['accessMode', accessMode]);
  } else if (accessMode || readOnly === false) parsed.accessMode = 'read write';

  if (typeof retries === 'number' && retries >= 0) parsed.retries = retries;
  else if (retries !== undefined) others.push(['retries', retries]);

  if (others.length > 0) parsed.others = Object.fromEntries(others);
  return parsed;
}

/** Drops each of the `others` that is not in `ownNames`, with a warning. */
export function keepOwnOptions(database: object, options: RunOptions, ownNames: string[]): void {
  const { others } = options;
  if (!others) return;
  for (const [name, value] of Object.entries(others)) {
    if (ownNames.includes(name)) continue;
    warnOfIgnoredOption(database, name, `the adapter does not know ${name}: ${show(value)}`);
    delete others[name];
  }
}

/** The option is not refused, because a wrapper of `begin` may have a use for it. */
export function warnOfIgnoredOption(database: object, name: string, reason: string): void {
  const fix =
    'Correct it or remove it. If it is meant for a begin function of your own, remove it there ' +
    "before you call the adapter's begin.";
  warnOnce(database, `run() ignores an option, because ${reason}. ${fix}`, `option ${name}`);
}

/** Whether a nested `run` asks for nothing, or for the same transaction as the outermost one. */
export function canJoin(nestedOptions: unknown, outerOptions: unknown): boolean {
  const nested = parseOptions(nestedOptions);
  const outer = parseOptions(outerOptions);
  if (!nested.isolationLevel && !nested.accessMode && !nested.others) return true;
  return (
    nested.isolationLevel === outer.isolationLevel &&
    isReadOnly(nested) === isReadOnly(outer) &&
    isDeepStrictEqual(nested.others, outer.others)
  );
}

/** An ORM ignores the options of a nested transaction, because a savepoint cannot have any. */
export function warnIfStricter(
  database: object,
  nestedOptions: unknown,
  outerOptions: object,
): void {
  const nested = parseOptions(nestedOptions);
  const outer = parseOptions(outerOptions);
  const rank = ({ isolationLevel }: RunOptions) => ISOLATION_LEVELS.indexOf(isolationLevel!);
  if (rank(nested) <= rank(outer) && (isReadOnly(outer) || !isReadOnly(nested))) return;
  const message =
    `a nested transaction asked for ${show(nestedOptions)}, but it is a savepoint, which has ` +
    'the isolation level and the access mode of its transaction. Pass them to the outermost run().';
  warnOnce(database, message, 'nested options');
}

export function isReadOnly({ accessMode }: RunOptions): boolean {
  return accessMode === 'read only';
}

/** TypeORM writes `READ COMMITTED`, and Prisma writes `ReadCommitted`. */
function isSpelling(value: unknown, words: string): boolean {
  if (typeof value !== 'string') return false;
  return value.toLowerCase().replace(' ', '') === words.replace(' ', '');
}
