/** A token (RFC 9110 §5.6.2), as source text for building other regular expressions. */
export const TOKEN = /[\w!#$%&'*+.^`|~-]+/.source;
const WHOLE_TOKEN = new RegExp(`^${TOKEN}$`);

export function isToken(text: string): boolean {
  return WHOLE_TOKEN.test(text);
}

/** Strips spaces and tabs only: `trim()` would also take 0xA0, the last byte of a UTF-8 "à". */
export function trimSpace(text: string): string {
  const start = skipSpace(text, 0);
  let end = text.length;
  while (end > start && isSpace(text.charCodeAt(end - 1))) end--;
  return text.slice(start, end);
}

/** Returns the index of the first character at or after `index` that is not a space or a tab. */
export function skipSpace(text: string, index: number): number {
  while (index < text.length && isSpace(text.charCodeAt(index))) index++;
  return index;
}

/** What a header holds before its parameters. */
export function leadingValue(header: string): string {
  const end = header.indexOf(';');
  return trimSpace(end === -1 ? header : header.slice(0, end));
}

function isSpace(code: number): boolean {
  return code === 0x20 || code === 0x09;
}
