// The options of `run`, which mean the same on every adapter, in the spelling of any ORM.
import { isDeepStrictEqual } from 'node:util';
import { expectOptions, invalid } from '../errors';

const CALLER = 'run()';
const COMMON_NAMES = ['isolationLevel', 'serializable', 'readOnly', 'accessMode', 'retries'];
const ACCESS_MODES = ['read only', 'read write'] as const;
/** From the weakest to the strictest. */
const ISOLATION_LEVELS = [
  'read uncommitted',
  'read committed',
  'repeatable read',
  'serializable',
] as const;

/** The options that only one ORM has. It gets them unchanged. */
export type OwnOptions = Record<string, boolean | number>;

export interface RunOptions {
  isolationLevel?: (typeof ISOLATION_LEVELS)[number] | undefined;
  accessMode?: (typeof ACCESS_MODES)[number] | undefined;
  retries?: number | undefined;
  own?: OwnOptions | undefined;
}

/**
 * It throws for any option that cannot be honoured. `ownDefaults` give the ORM's names and types.
 */
export function parseOptions(options: unknown, ownDefaults: OwnOptions = {}): RunOptions {
  if (options === undefined || options === null) return {};
  expectOptions(CALLER, 'options', options, [...COMMON_NAMES, ...Object.keys(ownDefaults)]);
  const given = options as Record<string, unknown>;
  const parsed: RunOptions = {
    isolationLevel: parseIsolationLevel(given.isolationLevel),
    accessMode: parseWords('accessMode', given.accessMode, ACCESS_MODES),
    retries: parseCount('retries', given.retries),
  };

  const serializable = parseBoolean('serializable', given.serializable);
  if (serializable) parsed.isolationLevel ??= 'serializable';
  expectAgreement('serializable', serializable, parsed.isolationLevel === 'serializable');
  const readOnly = parseBoolean('readOnly', given.readOnly);
  if (readOnly !== undefined) parsed.accessMode ??= readOnly ? 'read only' : 'read write';
  expectAgreement('readOnly', readOnly, isReadOnly(parsed));

  for (const [name, example] of Object.entries(ownDefaults)) {
    const parse = typeof example === 'boolean' ? parseBoolean : parseCount;
    const value = parse(name, given[name]);
    if (value !== undefined) parsed.own = { ...parsed.own, [name]: value };
  }
  return parsed;
}

export function parseIsolationLevel(value: unknown): RunOptions['isolationLevel'] {
  return parseWords('isolationLevel', value, ISOLATION_LEVELS);
}

/** Whether a nested `run` asks for nothing, or for the same transaction as the outermost one. */
export function canJoin(nested: RunOptions, outer: RunOptions): boolean {
  if (!nested.isolationLevel && !nested.accessMode && !nested.own) return true;
  return (
    nested.isolationLevel === outer.isolationLevel &&
    isReadOnly(nested) === isReadOnly(outer) &&
    isDeepStrictEqual(nested.own, outer.own)
  );
}

/** An ORM's nested transaction is a savepoint, which cannot have more than its transaction has. */
export function checkNestedOptions(options: unknown, outer: RunOptions): void {
  const nested = parseOptions(options, outer.own);
  const rank = ({ isolationLevel }: RunOptions) => ISOLATION_LEVELS.indexOf(isolationLevel!);
  const asksForMore =
    rank(nested) > rank(outer) ||
    (nested.accessMode && isReadOnly(nested) !== isReadOnly(outer)) ||
    (nested.retries ?? 0) > (outer.retries ?? 0) ||
    // A savepoint waits for no connection, so it keeps to any `maxWait`.
    Object.entries(nested.own ?? {}).some(
      ([name, value]) => name !== 'maxWait' && value > outer.own![name]!,
    );
  if (!asksForMore) return;
  const fix = 'Inside run(), it is only a savepoint. Pass these options to the outermost run().';
  throw invalid('A nested transaction', 'options', options, fix);
}

export function isReadOnly({ accessMode }: RunOptions): boolean {
  return accessMode === 'read only';
}

/** TypeORM writes `READ COMMITTED`, and Prisma writes `ReadCommitted`. */
function parseWords<T extends string>(name: string, value: unknown, known: readonly T[]) {
  if (value === undefined) return undefined;
  const letters = typeof value === 'string' && value.toLowerCase().replace(' ', '');
  const words = known.find((each) => each.replace(' ', '') === letters);
  if (!words) throw invalid(CALLER, name, value, `Use one of: ${known.join(', ')}.`);
  return words;
}

function parseBoolean(name: string, value: unknown): boolean | undefined {
  if (value === undefined || typeof value === 'boolean') return value;
  throw invalid(CALLER, name, value, 'Pass true or false.');
}

function parseCount(name: string, value: unknown): number | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'number' && value >= 0 && Math.floor(value) === value) return value;
  throw invalid(CALLER, name, value, 'Pass a whole number that is 0 or more.');
}

function expectAgreement(name: string, value: boolean | undefined, actual: boolean): void {
  if (value === undefined || value === actual) return;
  throw invalid(CALLER, name, value, 'That contradicts another option, so pass only one of them.');
}
