// Jest's jsdom environment has no global `TextEncoder`.
import { TextEncoder } from 'node:util';

const MAX_BYTES = 255;
/**
 * A long name is cut before Unicode normalization (NFC), which takes quadratic time on a run of
 * combining marks. NFC never shrinks text to under a quarter, so this first cut leaves enough.
 */
const MAX_BYTES_BEFORE_NFC = 4 * MAX_BYTES;
const MAX_CHARACTER_BYTES = 4;

/**
 * Latin, Cyrillic, currency signs, kana, Han and Hangul. These characters are visible, take at most
 * 3 bytes in UTF-8, and are not changed by NFC.
 */
const PLAIN_LETTERS =
  '\xa1-\xac\xae-\u02ff\u0400-\u0482\u20a0-\u20c0\u3041-\u3096\u30a1-\u30ff\u4e00-\u9fff\uac00-\ud7a3';
/**
 * Matches names that are too short to need cutting, and have nothing to remove, replace or trim.
 */
const ALREADY_SAFE = new RegExp(`^(?! )[-\\w .,()+${PLAIN_LETTERS}]{1,${MAX_BYTES / 3}}(?<![. ])$`);
/** Controls, lone surrogates, line separators, and what Unicode says to draw as nothing. */
const INVISIBLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}\ufff9-\ufffb]/u;
/** An emoji, or a visible character of a script other than Latin, Greek and Cyrillic. */
const SHAPEABLE = String.raw`\p{Extended_Pictographic}|(?![\0-\u052f]|\p{DI})[\p{L}\p{M}\p{S}]`;
/** The places in which an invisible character changes how the text around it is drawn. */
const MEANINGFUL = [
  // Joiners and variation selectors, as in Persian, Hindi, Japanese names and emoji of families.
  String.raw`(?<=${SHAPEABLE})[\p{Join_Control}\p{Variation_Selector}\u034f\u180e]{1,2}`,
  // The emoji of a key on a keypad.
  String.raw`(?<=[#\d])\ufe0f(?=\u20e3)`,
  // The tag characters in the flag of a region, such as Scotland.
  String.raw`(?<=\u{1f3f4})[\u{e0030}-\u{e007f}]{1,7}`,
].join('|');
/** Matches each invisible character, and captures it if it is meaningful. */
const ANY_INVISIBLE = new RegExp(`(?=${INVISIBLE.source})(?:(${MEANINGFUL})|.)`, 'gsu');
const RESERVED = /[<>:"|?*]/g;
const DOT_OR_SPACE = /[.\s]/;
/** Windows opens a device for these names whatever extension follows, and treats ¹²³ as digits. */
const DEVICE = /^(?:con|prn|aux|nul|conin\$|conout\$|(?:com|lpt)[\d¹²³]) *(?:\.|$)/i;

/** Makes a client's filename safe to join to a folder on Linux, macOS and Windows. */
export function safeFilename(path: string): string | undefined {
  // Fast path: most names are already safe, and skip the steps below.
  if (ALREADY_SAFE.test(path) && !DEVICE.test(path)) return path;
  const segment = path.slice(Math.max(path.lastIndexOf('/'), path.lastIndexOf('\\')) + 1);
  const visible = trim(segment.replace(ANY_INVISIBLE, '$1').replace(RESERVED, '_'));
  const name = shorten(shorten(visible, MAX_BYTES_BEFORE_NFC).normalize(), MAX_BYTES);
  // This check comes last, because shortening can turn a name into a device name.
  return DEVICE.test(name) ? shorten(`_${name}`, MAX_BYTES) : name || undefined;
}

/**
 * Shortens a name without splitting a character. The extension is kept if that leaves room for at
 * least one character before it.
 */
function shorten(name: string, maxBytes: number): string {
  if (Buffer.byteLength(name) <= maxBytes) return name;
  const dot = name.lastIndexOf('.');
  const extension = dot > 0 ? name.slice(dot) : '';
  const room = maxBytes - Buffer.byteLength(extension);
  return trim(room < MAX_CHARACTER_BYTES ? cut(name, maxBytes) : cut(name, room) + extension);
}

function cut(text: string, bytes: number): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(bytes)).read);
}

/**
 * Removes whitespace at both ends, and dots at the end. This uses a loop, because a regular
 * expression that ends in `+$` takes quadratic time on a run of dots.
 */
function trim(name: string): string {
  let end = name.length;
  while (DOT_OR_SPACE.test(name.charAt(end - 1))) end--;
  return name.slice(0, end).trimStart();
}
