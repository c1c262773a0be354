import type { TLSSocket } from 'node:tls';
import { outermostParameter, outermostValue } from '../headers/forwarding/hops';
import { peerOf } from '../http/peer';
import { addressHeader, countTrustedHops } from './hops';
import { createView, type ExtendedRequest, KOA_REQUEST, readHeader, SETTINGS } from './settings';
import { trustsPeer } from './trust';
import { warnOfIgnoredHost } from './warnings';

interface OriginField {
  /** The name of Koa's getter. */
  readonly getter: string;
  /** The header that Koa's getter reads. */
  readonly header: string;
  /** The parameter that carries the same value in a `Forwarded` header. */
  readonly parameter: string;
}

const PROTOCOL: OriginField = {
  getter: 'protocol',
  header: 'x-forwarded-proto',
  parameter: 'proto',
};
const HOST: OriginField = { getter: 'host', header: 'x-forwarded-host', parameter: 'host' };

/** Matches values that the getters of every supported Koa version return unchanged. */
const PLAIN_VALUE = /^[a-z\d.:-]+$/;

/** RFC 3986 §3.1: a scheme is case-insensitive. */
const SECURE_PROTOCOL = /^(https|wss)$/i;

/** `hostname`, `href` and similar getters need no override, because Koa derives them from these. */
export const originMembers: ThisType<ExtendedRequest> = {
  get protocol(): string {
    const name = this[SETTINGS].protocolHeader ?? defaultHeader(this, PROTOCOL.header);
    const trusted = trustedValue(this, PROTOCOL, name);
    const forwarded = trusted && (SECURE_PROTOCOL.test(trusted) ? 'https' : 'http');
    if (canSkipKoaGetter(this, forwarded) && !socketOf(this).encrypted) return forwarded;
    return callKoaGetter(this, PROTOCOL, forwarded);
  },

  get host(): string {
    const name = this[SETTINGS].hostHeader ?? defaultHeader(this, undefined);
    const forwarded = trustedValue(this, HOST, name);
    const sent =
      forwarded || (this.req.httpVersionMajor >= 2 ? '' : (readHeader(this, 'host') ?? ''));
    const host = canSkipKoaGetter(this, sent)
      ? sent
      : withoutUserinfo(callKoaGetter(this, HOST, forwarded));
    if (name === undefined) warnIfHostDiffers(this, host);
    return host;
  },
};

function defaultHeader(request: ExtendedRequest, usual: string | undefined): string | undefined {
  return addressHeader(request) === 'forwarded' ? 'forwarded' : usual;
}

/** Returns the protocol or host in the header `name`, or `''` if no trusted proxy sent one. */
function trustedValue(request: ExtendedRequest, field: OriginField, name?: string | false): string {
  if (!request.app.proxy) return '';
  const sent = name && readHeader(request, name);
  if (!sent) return '';
  if (name === 'forwarded') {
    return outermostParameter(sent, countTrustedHops(request), field.parameter);
  }
  if (sent.includes(',')) return outermostValue(sent, countTrustedHops(request));
  // Fast path: a single value comes from the peer, so there is no need to count the hops.
  return trustsPeer(request) ? sent : '';
}

function warnIfHostDiffers(request: ExtendedRequest, host: string): void {
  const sent = readHeader(request, HOST.header);
  // Fast path: most proxies repeat `Host` as the first item, so their trust needs no check.
  if (!sent || sent === host || (sent[host.length] === ',' && sent.startsWith(host))) return;
  const ignored = trustedValue(request, HOST, HOST.header);
  if (ignored && ignored.toLowerCase() !== host.toLowerCase()) warnOfIgnoredHost(request.app);
}

/** Older versions of Koa take `a:b@c` for the host `a`, while a URL takes it for `c`. */
function withoutUserinfo(host: string): string {
  if (!host?.includes('@')) return host;
  return URL.canParse(`http://${host}`) ? new URL(`http://${host}`).host : '';
}

/**
 * Fast path: Koa's getter can be skipped if it would return the value unchanged, and no plugin has
 * put a prototype of its own between Koa's request and ours.
 */
function canSkipKoaGetter(request: ExtendedRequest, trusted: string): boolean {
  return (
    PLAIN_VALUE.test(trusted) && Object.getPrototypeOf(request[KOA_REQUEST]) === Object.prototype
  );
}

/** Calls Koa's own getter, which sees `trusted` as the value of the header that it reads. */
function callKoaGetter(
  request: ExtendedRequest,
  { getter, header }: OriginField,
  trusted: string,
): string {
  const isHeaderUnchanged = !request.app.proxy || trusted === (readHeader(request, header) ?? '');
  const view =
    isHeaderUnchanged && socketOf(request) === request.req.socket
      ? request
      : createRequestView(request, header, trusted);
  return Reflect.get(request[KOA_REQUEST], getter, view) as string;
}

/**
 * Returns the socket, or the saved `Peer` once the socket can no longer tell whether it was
 * encrypted. Node removes the socket from a destroyed request, and a closed HTTP/2 socket loses its
 * TLS details.
 */
function socketOf({ req }: ExtendedRequest): { encrypted?: boolean } {
  const socket = req.socket as TLSSocket | null;
  return socket && (!socket.destroyed || socket.encrypted) ? socket : peerOf(req);
}

/** Creates a substitute request for Koa's getter, in which the header `name` has this `value`. */
function createRequestView(request: ExtendedRequest, name: string, value: string): object {
  const get = (field: string): string =>
    field.toLowerCase() === name ? value : request.get(field);
  const view = createView(request);
  view.get = get;
  return Object.defineProperty(view, 'socket', { value: socketOf(request) });
}
