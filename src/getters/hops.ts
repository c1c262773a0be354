import { CLOUDFRONT, type Format, FORWARDED, PLAIN } from '../headers/forwarding/hops';
import { parseSubnets, type Trust, trustSubnets } from '../headers/forwarding/trust';
import { type Peer, peerOf } from '../http/peer';
import { shared } from '../shared';
import { type ExtendedRequest, readHeader, SETTINGS } from './settings';

const MAX_HOPS = 64;
const X_FORWARDED_FOR = 'x-forwarded-for';

const isPrivateAddress = trustSubnets(
  ['loopback', 'linklocal', 'uniquelocal', 'unix'].flatMap(parseSubnets),
);
const appsWarnedOfProxy = shared('appsWarnedOfProxy', () => new WeakSet<object>());

/**
 * Returns the addresses that trusted proxies wrote in the app's `proxyIpHeader`. Each address is
 * one hop on the request's way here, and the hop nearest to this server comes first.
 */
export function forwardedHops(request: ExtendedRequest): readonly string[] {
  if (!request.app.proxy) return [];
  const { trust } = request[SETTINGS];
  const name = addressHeader(request);
  if (!readHeader(request, name) || (trust && !trustsPeer(request, trust))) return [];
  return hopsIn(request, name, trust);
}

/**
 * Counts how many entries at the right end of a protocol or host list were written by trusted
 * proxies. Those lists hold no addresses to check, so the count comes from the address header.
 */
export function countTrustedHops(request: ExtendedRequest): number {
  const { trust } = request[SETTINGS];
  if (!trust) return maxHops(request);
  if (!trustsPeer(request, trust)) return 0;
  const name = addressHeader(request);
  // The trusted peer counts as one proxy, even if it wrote no address.
  const count = hopsIn(request, name, trust).length || 1;
  if (listsEachHop(name)) return count;
  // A header such as `CF-Connecting-IP` holds one address, however many proxies there were.
  // `X-Forwarded-For` may show more of them.
  return Math.max(count, hopsIn(request, X_FORWARDED_FOR, trust).length);
}

/**
 * Returns whether the peer (the other end of the socket) is a trusted proxy. Call this only if the
 * request has a forwarding header, because it may warn that the header was ignored.
 */
export function trustsPeer(request: ExtendedRequest, trust: Trust): boolean {
  const peer = peerOf(request.req);
  if (peer.isTrustedBy(trust)) return true;
  warnIfLikelyProxy(request, peer);
  return false;
}

export function addressHeader({ app: { proxyIpHeader } }: ExtendedRequest): string {
  // Fast path: the default name skips `toLowerCase`, whose new string is slower to look up.
  return proxyIpHeader === 'X-Forwarded-For' ? X_FORWARDED_FOR : proxyIpHeader.toLowerCase();
}

function hopsIn(request: ExtendedRequest, name: string, trust?: Trust): readonly string[] {
  const header = readHeader(request, name) ?? '';
  return peerOf(request.req).walk(header, formatOf(name), trust, maxHops(request));
}

/**
 * Returns whether each proxy appends to this header. Other address headers usually hold one
 * address, however many proxies the request passed through.
 */
function listsEachHop(headerName: string): boolean {
  return headerName === X_FORWARDED_FOR || headerName === 'forwarded';
}

function formatOf(headerName: string): Format {
  if (headerName === 'forwarded') return FORWARDED;
  return headerName === 'cloudfront-viewer-address' ? CLOUDFRONT : PLAIN;
}

function maxHops({ app }: ExtendedRequest): number {
  return app.maxIpsCount > 0 ? app.maxIpsCount : MAX_HOPS;
}

/**
 * Warns once per app about an untrusted peer on a private network. If such a peer sends a
 * forwarding header, it is more likely a proxy that is missing from `trustProxy` than a client.
 */
function warnIfLikelyProxy(request: ExtendedRequest, { address, unix }: Peer): void {
  const { app } = request;
  if (appsWarnedOfProxy.has(app) || !isPrivateAddress(address, 0, unix)) return;
  appsWarnedOfProxy.add(app);
  const name = `'${unix ? 'unix' : address}'`;
  const fix = listsEachHop(addressHeader(request))
    ? `If that is your proxy, add ${name} or its range.`
    : `Add ${name} only if it writes ${app.proxyIpHeader} itself. If it only forwards that header, a client ` +
      'that bypasses your CDN could forge it. In that case, read X-Forwarded-For instead, with ' +
      `trustProxy: [${name}, the CDN's ranges].`;
  process.emitWarning(
    `koa-ambient: a forwarding header came from ${unix ? 'a Unix socket' : address}, which ` +
      `trustProxy does not name, so it was ignored. ${fix} Under Docker, a proxy is not on loopback.`,
  );
}
