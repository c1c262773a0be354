import { isIPv6 } from 'node:net';
import { IPv6 } from 'ipaddr.js';

const MAPPED_PREFIX = '::ffff:';
const MAPPED = /^::ffff:\w+:\w+$/;
const ZONED = /^([^%]*)(?:%[\w.~%-]+)?$/;
const GROUP = '[1-9a-f][\\da-f]{0,3}';
/**
 * Matches IPv6 addresses that are already canonical, as most proxies write them: either eight
 * groups with no run of zero groups, or `::` in place of the only zero groups.
 */
const CANONICAL = new RegExp(
  `^${GROUP}(?:(?::(?:${GROUP}|0(?!:0))){7}|(?!(?:\\w*:){7})(?::${GROUP}){0,5}:(?::|(?::${GROUP}){1,5}))$`,
);
/** RFC 7239 §6: a port may be hidden behind a name that starts with an underscore. */
const PORT = /:(?:\d{1,5}|_[\w.-]+)$/;

/**
 * Returns the 32 bits of a dotted-decimal address, or -1 for any other text, including octal, hex
 * and short forms.
 *
 * Fast path: the loop reads the digits in place, without splitting the text.
 */
export function parseIPv4(text: string): number {
  let bits = 0;
  let octet = -1;
  let dots = 0;
  for (let index = 0; index < text.length; index++) {
    const digit = text.charCodeAt(index) - 0x30;
    if (digit >= 0 && digit <= 9 && octet !== 0) {
      octet = Math.max(octet, 0) * 10 + digit;
      if (octet > 255) return -1;
    } else if (text[index] === '.' && octet !== -1 && dots < 3) {
      dots++;
      bits = (bits << 8) | octet;
      octet = -1;
    } else {
      return -1;
    }
  }
  return dots === 3 && octet !== -1 ? ((bits << 8) | octet) >>> 0 : -1;
}

/** Returns an IPv6 address in the hex form of RFC 5952 §4, without its zone, or `''` if invalid. */
function canonicalIPv6(text: string): string {
  const bare = ZONED.exec(text)?.[1] ?? '';
  // `URL` does the formatting, because ipaddr.js is slower and reads ::10.0.0.1 as ::ffff:10.0.0.1,
  // which is a different address.
  return isIPv6(bare) ? new URL(`http://[${bare}]`).hostname.slice(1, -1) : '';
}

/**
 * Returns an address in the form of RFC 5952, or `''` if the text is not an IP address. An
 * IPv4-mapped address is returned as IPv4.
 */
export function canonicalAddress(text: string): string {
  // Fast path: an IPv4 address with this prefix skips the IPv6 parser. A dual-stack server sees
  // every IPv4 peer in that form.
  const unmapped = text.startsWith(MAPPED_PREFIX) ? text.slice(MAPPED_PREFIX.length) : text;
  if (parseIPv4(unmapped) !== -1) return unmapped;
  // Fast path: most addresses need no reformatting.
  if (CANONICAL.test(text)) return text;

  const address = canonicalIPv6(text);
  return MAPPED.test(address) ? IPv6.parse(address).toIPv4Address().toString() : address;
}

/** The address in an entry of a forwarding header, which may have quotes, brackets and a port. */
export function entryAddress(entry: string): string {
  const node = unwrap(entry, '"', '"');
  // Outside brackets, the last group of an IPv6 address is a port only if it can be nothing else.
  return canonicalAddress(node) || addressBeforePort(node);
}

/**
 * Returns the address in `address:port`. The last `:number` is always read as a port, even if it
 * could be the last group of an IPv6 address.
 */
export function addressBeforePort(node: string): string {
  return canonicalAddress(unwrap(node.replace(PORT, ''), '[', ']'));
}

function unwrap(text: string, open: string, close: string): string {
  return text.startsWith(open) && text.endsWith(close) ? text.slice(1, -1) : text;
}
