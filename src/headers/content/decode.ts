import { isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';
// Jest's jsdom environment has no global `TextDecoder`.

/** RFC 8187 §3.2.1: charset'language'value. */
const EXTENDED_VALUE = /^([^']+)'[^']*'(.*)$/;
/** Printable ASCII that is labelled as UTF-8, which is what nearly every client sends. */
const PLAIN_UTF8 = /^utf-8''[ -~]*$/i;
const PERCENT_ESCAPE = /%([\da-f]{2})/gi;
const STRAY_PERCENT = /%(?![\da-f]{2})/i;
const NOT_ASCII = /[^\0-\x7f]/;
const NOT_A_BYTE = /[^\0-\xff]/;

/** Reads a header's raw bytes as UTF-8 where they are valid UTF-8, else as Latin-1. */
export function decodeRaw(value: string): string {
  // Fast path: ASCII needs no decoding.
  if (!NOT_ASCII.test(value)) return value;
  // Node reads each byte as one character, so a character above 0xFF means that middleware has
  // assigned text that is already decoded.
  if (NOT_A_BYTE.test(value)) return dropBom(value);
  const bytes = Buffer.from(value.replace(/^\xef\xbb\xbf/, ''), 'latin1');
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
}

/**
 * Decodes an RFC 8187 value, or returns `undefined` if that fails. Unless `strict` is true, invalid
 * bytes become U+FFFD and a stray percent sign is kept.
 */
export function decodeExtended(value: string, strict: boolean): string | undefined {
  // Fast path: well-formed UTF-8 needs no `TextDecoder`.
  if (PLAIN_UTF8.test(value)) {
    try {
      return dropBom(decodeURIComponent(value.slice("UTF-8''".length)));
    } catch {
      // The value is malformed. The general decoder below handles that.
    }
  }
  const [, charset = '', encoded] = EXTENDED_VALUE.exec(value) ?? [];
  if (encoded === undefined || (strict && STRAY_PERCENT.test(encoded))) return undefined;
  return decodeBytes(unescapeBytes(encoded, PERCENT_ESCAPE), charset, strict);
}

/** Returns `undefined` if the charset is unknown, or if `strict` is true and a byte is invalid. */
export function decodeBytes(bytes: Buffer, charset: string, strict: boolean): string | undefined {
  try {
    const decoder = new TextDecoder(charset, { fatal: strict });
    // Decode as a stream, because otherwise Node 20 treats windows-1252 as Latin-1, which has no €.
    return dropBom(decoder.decode(bytes, { stream: true }) + decoder.decode());
  } catch {
    return undefined;
  }
}

/** Converts escaped text to bytes. `escape` must capture the two hex digits of each escape. */
export function unescapeBytes(text: string, escape: RegExp): Buffer {
  const toByte = (_: string, hex: string): string => String.fromCharCode(parseInt(hex, 16));
  return Buffer.from(text.replace(escape, toByte), 'latin1');
}

function dropBom(text: string): string {
  return text.startsWith('\ufeff') ? text.slice(1) : text;
}

/**
 * One encoded word (RFC 2047 §2), with its optional language (RFC 2231 §5) and the whitespace that
 * separates it from the next word.
 */
const WORD = /=\?([\w.:-]+)(?:\*[\w-]+)?\?(?:b\?([a-z\d+/]*={0,2})|q\?([ ->@-~]*))\?=[ \t]*/giy;
const Q_ESCAPE = /=([\da-f]{2})/gi;

/** Limits the work for one header, because each change of charset needs a new `TextDecoder`. */
const MAX_CHARSET_RUNS = 8;

/**
 * Decodes a value that consists only of encoded words, which is how .NET writes a filename. Returns
 * `undefined` for any other value.
 */
export function decodeWords(value: string): string | undefined {
  if (!value.startsWith('=?')) return undefined;
  // Some senders split the bytes of one character across two words, so adjacent words with the same
  // charset are decoded together.
  const runs: { charset: string; chunks: Buffer[] }[] = [];
  let length = 0;
  for (const [word, label = '', base64, quoted = ''] of value.matchAll(WORD)) {
    const charset = label.toLowerCase();
    const bytes = base64
      ? Buffer.from(base64, 'base64')
      : unescapeBytes(quoted.replaceAll('_', ' '), Q_ESCAPE);
    const last = runs.at(-1);
    if (last?.charset === charset) last.chunks.push(bytes);
    else runs.push({ charset, chunks: [bytes] });
    length += word.length;
  }
  if (length < value.length || runs.length > MAX_CHARSET_RUNS) return undefined;

  const texts = runs.map(({ charset, chunks }) =>
    decodeBytes(Buffer.concat(chunks), charset, true),
  );
  return texts.includes(undefined) ? undefined : texts.join('');
}
