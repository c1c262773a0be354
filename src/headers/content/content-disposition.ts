import { createRecord, listParameters, type Parameter } from '../parameters';
import { isToken, leadingValue, TOKEN } from '../syntax';
import { decodeExtended, decodeRaw, decodeWords } from './decode';
import { safeFilename } from './filename';

/** A request's parsed `Content-Disposition` header, as returned by `ctx.request.attachment`. */
export interface Attachment {
  /**
   * The disposition type in lower case, such as `'inline'` or `'form-data'`. It is `'attachment'`
   * if the header has no valid type.
   */
  type: string;
  /**
   * The client's file name, decoded and made safe to join to a folder on Linux, macOS and Windows.
   * It is the last path segment, at most 255 bytes of UTF-8 long. It is `undefined` if the header
   * has no file name, or if nothing is left of the name once it is made safe.
   *
   * The name may still be `.htaccess` or that of an existing file, and it needs escaping in HTML.
   */
  filename: string | undefined;
  /**
   * The header's parameters by lower-case name. The values are decoded but **not** made safe, so
   * never use `parameters.filename` as a path.
   *
   * An extended parameter (RFC 8187) such as `filename*` is stored as `filename`, and wins over the
   * plain parameter. If it cannot be decoded, it stays under its own name. The object inherits no
   * methods, not even `hasOwnProperty`.
   */
  parameters: Record<string, string>;
}

/**
 * A backslash escapes only a quote or a backslash, because clients send Windows paths unescaped.
 */
const QUOTED_PAIR = /\\(["\\])/g;

/**
 * Limits how many `name*` parameters are decoded. Each may cost a `TextDecoder` and an exception,
 * and a header has room for a thousand of them.
 */
const MAX_EXTENDED = 16;

/**
 * Matches a comma before a token that may be the type of a second header, or before the filename of
 * a second header that has no type. It also matches quoted values, so that their commas are
 * skipped.
 */
const SECOND_HEADER = new RegExp(
  `="(?:[^"\\\\]|\\\\.)*"|,[ \\t]*(?:(${TOKEN})[ \\t]*(?=[;,]|$)|(?=filename\\*?=))`,
  'gi',
);
const KNOWN_TYPES = ['attachment', 'inline', 'form-data'];

/** RFC 6266 §4.1. */
export function parseContentDisposition(sent: string): Attachment {
  const header = sent.includes(',') ? mergeDuplicates(sent) : sent;
  const type = leadingValue(header);
  const parameters = decode(listParameters(header, QUOTED_PAIR));
  return {
    type: type !== 'attachment' && isToken(type) ? type.toLowerCase() : 'attachment',
    filename: safeFilename(parameters.filename ?? ''),
    parameters,
  };
}

/**
 * Repairs a header that was sent twice and joined with a comma, by dropping the second type. Any
 * other comma stays, because clients send names such as `a, b.pdf` without quotes.
 */
function mergeDuplicates(header: string): string {
  const types = [...KNOWN_TYPES, header.split(/[ \t;,]/, 1)[0]!.toLowerCase()];
  return header.replace(SECOND_HEADER, (text, type?: string) =>
    text[0] === ',' && (!type || types.includes(type.toLowerCase())) ? ';' : text,
  );
}

function decode(list: Parameter[]): Record<string, string> {
  const parameters = createRecord();
  const extended: Parameter[] = [];
  for (const parameter of list) {
    const { name, value } = parameter;
    if (name.at(-1) === '*' && extended.length < MAX_EXTENDED) extended.push(parameter);
    else if (name === 'filename') parameters.filename ??= decodeWords(value) || decodeRaw(value);
    else parameters[name] ??= decodeRaw(value);
  }
  // Go backwards, so that if a name repeats, its first value is written last and wins.
  for (const { name, value } of extended.reverse()) {
    // Fast path: a constant key spares V8 a slow lookup of a new string.
    const plainName = name === 'filename*' ? 'filename' : name.slice(0, -1);
    // A malformed `filename*` is decoded leniently only if there is no `filename` to fall back on.
    const text = decodeExtended(value, Boolean(parameters[plainName]));
    if (text) parameters[plainName] = text;
    else parameters[name] = decodeRaw(value);
  }
  return parameters;
}
