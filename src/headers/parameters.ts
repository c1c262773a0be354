import { isToken, skipSpace, trimSpace } from './syntax';

export interface Parameter {
  /** In lower case. */
  name: string;
  value: string;
}

/**
 * A quoted string (RFC 9110 §5.6.4). It matches only if a semicolon, a comma or the end of the
 * header follows the closing quote.
 */
const QUOTED = /"([^"\\]*(?:\\.[^"\\]*)*)"(?=[ \t]*(?:[;,]|$))/y;
const QUOTED_PAIR = /\\(.)/g;

/** Creates a record that inherits no names such as `constructor`. */
export function createRecord(): Record<string, string> {
  return Object.create(null) as Record<string, string>;
}

/** Returns a header's parameters by name. If a name repeats, its first well-formed value wins. */
export function parseParameters(header: string): Record<string, string> {
  const parameters = createRecord();
  for (const { name, value } of listParameters(header, QUOTED_PAIR)) parameters[name] ??= value;
  return parameters;
}

/**
 * Lists the `name=value` pairs of a header (RFC 9110 §5.6.6). Broken pairs, whose value is empty or
 * badly quoted, come last. A broken pair ends at the next semicolon. The `content-type` and
 * `content-disposition` packages instead lose everything after an unclosed quote.
 */
export function listParameters(header: string, quotedPair: RegExp): Parameter[] {
  const good: Parameter[] = [];
  const broken: Parameter[] = [];

  let equals = header.indexOf('=');
  while (equals !== -1) {
    const name = nameBefore(header, equals);
    const start = skipSpace(header, equals + 1);
    const quoted = quotedAt(header, start);
    const end = semicolonFrom(header, quoted === undefined ? start : QUOTED.lastIndex);
    equals = header.indexOf('=', end);
    if (!name) continue;

    if (quoted !== undefined) {
      good.push({ name, value: quoted.includes('\\') ? quoted.replace(quotedPair, '$1') : quoted });
      continue;
    }
    const value = trimSpace(header.slice(start, end));
    if (value !== '' && value[0] !== '"') good.push({ name, value });
    else broken.push({ name, value: withinQuotes(value) });
  }
  return broken.length > 0 ? good.concat(broken) : good;
}

/** Returns the name that ends at `equals` in lower case, or `undefined` if it is no token. */
function nameBefore(header: string, equals: number): string | undefined {
  const name = trimSpace(header.slice(header.lastIndexOf(';', equals) + 1, equals));
  // Fast path: these names need no check, and V8 is quicker with a constant than with a new string.
  if (name === 'filename') return 'filename';
  if (name === 'filename*') return 'filename*';
  return isToken(name) ? name.toLowerCase() : undefined;
}

function quotedAt(header: string, start: number): string | undefined {
  if (header[start] !== '"') return undefined;
  QUOTED.lastIndex = start;
  return QUOTED.exec(header)?.[1];
}

function semicolonFrom(header: string, from: number): number {
  const index = header.indexOf(';', from);
  return index === -1 ? header.length : index;
}

/** Returns the text between the opening quote and the last quote, or the end if there is none. */
function withinQuotes(value: string): string {
  const last = value.lastIndexOf('"');
  return value.slice(1, last > 0 ? last : undefined);
}
