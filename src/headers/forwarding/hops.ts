import { parseParameters } from '../parameters';
import { trimSpace } from '../syntax';
import { addressBeforePort, entryAddress } from './ip';
import type { Trust } from './trust';

/**
 * The syntax of one kind of forwarding header. A header is always read from the right, because
 * proxies append to it: what they wrote is then read before anything that the client wrote.
 */
export interface Format {
  /** The index of the comma before the entry that ends at `end`, or -1. */
  commaBefore(header: string, end: number): number;
  /** The address and port in an entry. RFC 7239 calls this a "node". */
  node(entry: string): string;
  /** The IP address in a result of `node`, or `''` if it holds none. */
  address(node: string): string;
}

export const PLAIN: Format = {
  commaBefore: (header, end) => header.lastIndexOf(',', end - 1),
  node: (entry) => entry,
  address: entryAddress,
};

export const CLOUDFRONT: Format = { ...PLAIN, address: addressBeforePort };

/** RFC 7239. */
export const FORWARDED: Format = {
  commaBefore: unquotedCommaBefore,
  node: (element) => parseParameters(element).for ?? '',
  address: entryAddress,
};

/**
 * What nginx writes for a peer on a Unix socket. In `Forwarded` it may be in brackets, like an IPv6
 * address.
 */
const UNIX = /^\[?unix:/;

/**
 * Returns the addresses in a forwarding header from right to left, so nearest hop first. A hop on a
 * Unix socket is `''`. The caller must have checked that the peer is trusted. The walk stops after
 * the first untrusted hop, which is the client.
 */
export function walk(header: string, format: Format, trust: Trust, limit: number): string[] {
  const hops: string[] = [];
  eachFromRight(header, format, (entry) => {
    // Each entry was written by the hop to its right, so it counts only if that hop is trusted.
    const reporter = hops.at(-1);
    if (reporter !== undefined && !trust(reporter, hops.length, reporter === '')) {
      return false;
    }
    const node = format.node(entry);
    const address = format.address(node);
    if (address === '' && !UNIX.test(node)) return false;
    hops.push(address);
    return hops.length < limit;
  });
  return hops;
}

/** The leftmost value among the last `count` entries of a list, or `''`. */
export function outermostValue(header: string, count: number): string {
  let value = '';
  let remaining = count;
  if (count > 0) {
    eachFromRight(header, PLAIN, (entry) => {
      value = entry;
      remaining--;
      return remaining > 0;
    });
  }
  return value;
}

/** The leftmost `name` among the last `count` elements of a `Forwarded` header, or `''`. */
export function outermostParameter(header: string, count: number, name: string): string {
  const values = lastEntries(header, FORWARDED, count).map((entry) => parseParameters(entry)[name]);
  return values.findLast(Boolean) ?? '';
}

function lastEntries(header: string, format: Format, count: number): string[] {
  const entries: string[] = [];
  if (count > 0) {
    eachFromRight(header, format, (entry) => {
      entries.push(entry);
      return entries.length < count;
    });
  }
  return entries;
}

/** Visits the non-empty entries from right to left, until `visit` returns false. */
function eachFromRight(header: string, format: Format, visit: (entry: string) => boolean): void {
  for (let end = header.length; end > 0;) {
    const comma = format.commaBefore(header, end);
    const entry = trimSpace(header.slice(comma + 1, end));
    if (entry !== '' && !visit(entry)) return;
    end = comma;
  }
}

function unquotedCommaBefore(header: string, end: number): number {
  let quoted = false;
  for (let index = end - 1; index >= 0; index--) {
    const char = header[index];
    // We scan from the right, so the first quote that we meet closes a quoted string. That string
    // goes back to the next quote that is not escaped by a backslash.
    if (char === '"') quoted = !quoted || header[index - 1] === '\\';
    else if (char === ',' && !quoted) return index;
  }
  return -1;
}
