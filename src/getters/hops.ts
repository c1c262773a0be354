import { CLOUDFRONT, type Format, FORWARDED, PLAIN } from '../headers/forwarding/hops';
import { peerOf } from '../http/peer';
import { type ExtendedRequest, readHeader } from './settings';
import { believesCount, trustOf, trustsPeer } from './trust';

const MAX_HOPS = 64;
const X_FORWARDED_FOR = 'x-forwarded-for';

/**
 * Returns the addresses that trusted proxies wrote in the app's `proxyIpHeader`. Each address is
 * one hop on the request's way here, and the hop nearest to this server comes first.
 */
export function forwardedHops(request: ExtendedRequest): readonly string[] {
  if (!request.app.proxy) return [];
  const name = addressHeader(request);
  return readHeader(request, name) && trustsPeer(request) ? hopsIn(request, name) : [];
}

/**
 * Counts how many entries at the right end of a protocol or host list were written by trusted
 * proxies. Those lists hold no addresses to check, so the count comes from the address header.
 */
export function countTrustedHops(request: ExtendedRequest): number {
  if (believesCount(request)) return request.app.maxIpsCount;
  if (!trustsPeer(request)) return 0;
  const name = addressHeader(request);
  // The trusted peer counts as one proxy, even if it wrote no address.
  const count = hopsIn(request, name).length || 1;
  if (listsEachHop(name)) return count;
  // A header such as `CF-Connecting-IP` holds one address, however many proxies there were.
  // `X-Forwarded-For` may show more of them.
  return Math.max(count, hopsIn(request, X_FORWARDED_FOR).length);
}

export function addressHeader({ app: { proxyIpHeader } }: ExtendedRequest): string {
  // Fast path: the default name skips `toLowerCase`, whose new string is slower to look up.
  return proxyIpHeader === 'X-Forwarded-For' ? X_FORWARDED_FOR : proxyIpHeader.toLowerCase();
}

function hopsIn(request: ExtendedRequest, name: string): readonly string[] {
  const header = readHeader(request, name) ?? '';
  return peerOf(request.req).walk(header, formatOf(name), trustOf(request), maxHops(request));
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
