import { IPv4, IPv6 } from 'ipaddr.js';
import { canonicalAddress, parseIPv4 } from './ip';

/**
 * Returns whether a hop is a trusted proxy. Hop 0 is the peer (the other end of the socket), and
 * `unix` says whether the hop is on a Unix socket.
 */
export interface Trust {
  (address: string, hop: number, unix: boolean): boolean;
  /** True if the same arguments always give the same answer, so that the answer may be cached. */
  readonly fixed?: boolean;
}

type IPv4Subnet = { bits: number; mask: number };
type IPv6Subnet = { base: IPv6; length: number };
export type Subnet = IPv4Subnet | IPv6Subnet | 'unix';

const NAMED_RANGES = new Map([
  ['loopback', ['127.0.0.0/8', '::1']],
  ['linklocal', ['169.254.0.0/16', 'fe80::/10']],
  ['uniquelocal', ['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7']],
]);
/** The number of bits before the IPv4 address in an IPv4-mapped IPv6 address. */
const MAPPED_LENGTH = 96;

export function trustSubnets(subnets: Subnet[]): Trust {
  const trustsUnix = subnets.includes('unix');
  const ipv4 = subnets.filter((subnet) => subnet !== 'unix' && 'mask' in subnet);
  const ipv6 = subnets.filter((subnet) => subnet !== 'unix' && 'base' in subnet);

  const trust: Trust = (address, _hop, unix) => {
    if (unix) return trustsUnix;
    const bits = parseIPv4(address);
    // Fast path: IPv4 addresses are compared as integers, without creating ipaddr.js objects.
    if (bits !== -1) return ipv4.some((subnet) => ((bits ^ subnet.bits) & subnet.mask) === 0);
    if (address === '' || ipv6.length === 0) return false;
    const parsed = IPv6.parse(address);
    return ipv6.some(({ base, length }) => parsed.match(base, length));
  };
  return Object.assign(trust, { fixed: true });
}

/** Parses a name such as `loopback`, an address or a range. Returns `[]` for any other text. */
export function parseSubnets(text: string): Subnet[] {
  const name = text.toLowerCase();
  if (name === 'unix') return [name];
  return (NAMED_RANGES.get(name) ?? [text]).flatMap((range) => parseRange(range) ?? []);
}

function parseRange(range: string): Subnet | undefined {
  const [address = '', suffix, excess] = range.split('/');
  if (excess !== undefined) return undefined;

  const bits = parseIPv4(address);
  if (bits !== -1) return ipv4Subnet(bits, prefixLength(suffix, 32));

  const canonical = canonicalAddress(address);
  const length = prefixLength(suffix, 128);
  if (!canonical || length === -1) return undefined;
  const mappedBits = parseIPv4(canonical);
  if (mappedBits !== -1) return ipv4Subnet(mappedBits, length - MAPPED_LENGTH);
  return { base: IPv6.parse(canonical), length };
}

function ipv4Subnet(bits: number, length: number): Subnet | undefined {
  return length < 0 ? undefined : { bits, mask: ~(2 ** (32 - length) - 1) };
}

/** Parses the prefix length or IPv4 netmask after a range's slash. Returns -1 if it is invalid. */
function prefixLength(suffix: string | undefined, max: number): number {
  if (suffix === undefined) return max;
  if (/^\d+$/.test(suffix)) return Number(suffix) <= max ? Number(suffix) : -1;
  if (max !== 32 || parseIPv4(suffix) === -1) return -1;
  return IPv4.parse(suffix).prefixLengthFromSubnetMask() ?? -1;
}
