import type Koa from 'koa';
import { parseSubnets, type Trust, trustSubnets } from '../headers/forwarding/trust';
import { peerOf } from '../http/peer';
import { type ExtendedRequest, SETTINGS } from './settings';
import { warnOfPrivatePeer, warnOfPublicHop } from './warnings';

/** `100.64.0.0/10` is the shared address space (RFC 6598), which many clusters use internally. */
const isPrivate = trustSubnets(
  ['loopback', 'uniquelocal', 'linklocal', '100.64.0.0/10', 'unix'].flatMap(parseSubnets),
);
const EVERY_HOP: Trust = Object.assign(() => true, { fixed: true });

/** The key of an app's default `Trust` on `app.request`. A `WeakMap` would make `ip` slower. */
const DEFAULT_TRUST = Symbol.for('koa-ambient:defaultTrust');

/** An app that sets `maxIpsCount` and no `trustProxy` has said how many proxies it has. */
export function believesCount(request: ExtendedRequest): boolean {
  return !request[SETTINGS].trust && request.app.maxIpsCount > 0;
}

export function trustOf(request: ExtendedRequest & { [DEFAULT_TRUST]?: Trust }): Trust {
  if (believesCount(request)) return EVERY_HOP;
  return request[SETTINGS].trust ?? request[DEFAULT_TRUST] ?? addDefaultTrust(request.app);
}

/**
 * Returns whether the peer (the other end of the socket) is a trusted proxy. Call this only if the
 * request has a forwarding header, because it may warn that the header was ignored.
 */
export function trustsPeer(request: ExtendedRequest): boolean {
  const peer = peerOf(request.req);
  const { trust } = request[SETTINGS];
  if (!trust) return peer.inProcess || peer.isTrustedBy(trustOf(request));
  if (peer.isTrustedBy(trust)) return true;
  if (isPrivate(peer.address, 0, peer.unix)) warnOfPrivatePeer(request.app, peer);
  return false;
}

/** A hop is checked only if it has forwarded something, so each refusal discards an entry. */
function addDefaultTrust(app: Koa): Trust {
  const trust: Trust = (address, hop, unix) => {
    if (isPrivate(address, hop, unix)) return true;
    warnOfPublicHop(app);
    return false;
  };
  Object.assign(trust, { fixed: true });
  Reflect.defineProperty(app.request, DEFAULT_TRUST, { value: trust });
  return trust;
}
