import { Cache, copy, estimateBytes } from '../cache';
import { parseParameters } from '../parameters';
import { TOKEN } from '../syntax';

/** A request's parsed `Content-Type` header, as returned by `ctx.request.contentType`. */
export interface ContentType {
  /** The media type in lower case and without its parameters, such as `'text/csv'`. */
  type: string;
  /**
   * The header's parameters, such as `{ charset: 'UTF-8' }`. Names are in lower case. Values keep
   * their case, and are unquoted. If a name repeats, its first well-formed value wins. The object
   * is empty if there are no parameters, and inherits no methods, not even `hasOwnProperty`.
   */
  parameters: Record<string, string>;
}

interface BodyType {
  readonly type: string;
  readonly charset: string;
}

/** RFC 9110 §8.3.1. */
const MEDIA_TYPE = new RegExp(`^[ \\t]*(${TOKEN}/${TOKEN})[ \\t]*(?:;|$)`);
const CHARSET = /charset/i;
/** RFC 9110 §8.3.2: a charset is a token, so any text after the token is no part of it. */
const LEADING_TOKEN = new RegExp(`^[ \\t]*(${TOKEN})`);
/**
 * Matches a comma followed by a media type, which is where a second header was joined to the first.
 * It also matches quoted values, so that a comma inside quotes is skipped.
 */
const DUPLICATE_TYPE = new RegExp(
  `="(?:[^"\\\\]|\\\\.)*"|(charset=(?:[\\w-]*|"[\\w-]*"))?,([ \\t]*)(${TOKEN}/${TOKEN})[ \\t]*(?=[;,]|$)`,
  'gi',
);
const FIRST_TYPE = /^[ \t]*([^ \t;,]*)/;

const bodyTypes = new Cache<BodyType>();

export function parseContentType(sent: string): ContentType | undefined {
  const header = mergeDuplicates(sent);
  const type = parseMediaType(header);
  return type ? { type, parameters: parseParameters(header) } : undefined;
}

/**
 * Returns the media type and the charset in lower case. Each is `''` if it is missing.
 *
 * Fast path: a header that is in the cache is not parsed again.
 */
export function readBodyType(header: string, cache: boolean): BodyType {
  // Fast path: a multipart header skips the cache, because its boundary is unique.
  if (!cache || header.startsWith('multipart/')) return parseBodyType(header);
  const cached = bodyTypes.get(header);
  if (cached) return cached;
  if (!bodyTypes.shouldStore(header)) return parseBodyType(header);

  const headerCopy = copy(header);
  const bodyType = parseBodyType(headerCopy);
  bodyTypes.set(headerCopy, bodyType, 2 * estimateBytes(header));
  return bodyType;
}

/**
 * Repairs a header that was sent twice and joined with a comma (RFC 9110 §8.3). Returns one header
 * with the parameters of both, or `''` if they name different media types. Any other header is
 * returned unchanged.
 */
function mergeDuplicates(header: string): string {
  if (!header.includes(',')) return header;
  const first = FIRST_TYPE.exec(header)?.[1]?.toLowerCase();
  let differs = false;
  const merged = header.replace(
    DUPLICATE_TYPE,
    (text, charset = '', space?: string, type?: string) => {
      if (type === undefined) return text;
      if (type.toLowerCase() === first) return charset as string;
      // A different type. It starts a second header if a space follows the comma, or if the comma
      // ends a charset, which never contains one. Otherwise the comma may be part of an unquoted
      // value.
      if (space || charset) differs = true;
      return text;
    },
  );
  return differs ? '' : merged;
}

function parseBodyType(sent: string): BodyType {
  const header = mergeDuplicates(sent);
  const type = parseMediaType(header);
  // Fast path: the parameters are parsed only if the header mentions a charset.
  const charset = type && CHARSET.test(header) ? parseParameters(header).charset : undefined;
  return { type, charset: (charset && LEADING_TOKEN.exec(charset)?.[1]?.toLowerCase()) ?? '' };
}

function parseMediaType(header: string): string {
  return MEDIA_TYPE.exec(header)?.[1]?.toLowerCase() ?? '';
}
