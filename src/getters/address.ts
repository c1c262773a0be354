import { peerOf } from '../http/peer';
import { forwardedHops } from './hops';
import { cacheOf } from './owner';
import type { ExtendedRequest } from './settings';

const ASSIGNED_IP = Symbol.for('koa-ambient:assignedIp');

export const addressMembers: ThisType<ExtendedRequest & { [ASSIGNED_IP]?: string }> = {
  get peer(): string {
    return peerOf(this.req).address;
  },

  get ips(): string[] {
    const hops = forwardedHops(this);
    const ips: string[] = [];
    // Koa lists the client first, so reverse the hops. Skip a hop on a Unix socket, which has no
    // address.
    for (let index = hops.length - 1; index >= 0; index--) if (hops[index]) ips.push(hops[index]!);
    return ips;
  },

  get ip(): string {
    if (this[ASSIGNED_IP]) return this[ASSIGNED_IP];
    // A derived object with a `req` of its own must not decide the address of the real request.
    if (this.response && this.req !== this.response.request.req) return clientAddress(this);
    const cache = cacheOf(this);
    cache.ip ||= clientAddress(this);
    return cache.ip;
  },

  set ip(ip: string) {
    this[ASSIGNED_IP] = ip;
    // As in Koa, assigning an empty value makes the next read compute the address again.
    if (!ip) cacheOf(this).ip = undefined;
  },
};

function clientAddress(request: ExtendedRequest): string {
  return request.ips[0] ?? peerOf(request.req).address;
}
