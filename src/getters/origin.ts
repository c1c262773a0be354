import type { TLSSocket } from 'node:tls';
import type { Request } from 'koa';
import { outermostParameter, outermostValue } from '../headers/forwarding/hops';
import { peerOf } from '../http/peer';
import { addressHeader, countTrustedHops, trustsPeer } from './hops';
import { type ExtendedRequest, KOA_REQUEST, readHeader, SETTINGS } from './settings';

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
const SECURE_PROTOCOL = /^(https|wss)[ \t]*(,|$)/i;

/** `hostname`, `href` and similar getters need no override, because Koa derives them from these. */
export const originMembers: ThisType<ExtendedRequest> = {
  get protocol(): string {
    const trusted = trustedValue(this, PROTOCOL, this[SETTINGS].protocolHeader);
    const forwarded = trusted && (SECURE_PROTOCOL.test(trusted) ? 'https' : 'http');
    if (canSkipKoaGetter(this, forwarded) && !socketOf(this).encrypted) return forwarded;
    return callKoaGetter(this, PROTOCOL, forwarded);
  },

  get host(): string {
    const trusted = trustedValue(this, HOST, this[SETTINGS].hostHeader);
    return canSkipKoaGetter(this, trusted) ? trusted : callKoaGetter(this, HOST, trusted);
  },
};

/**
 * Returns the forwarded protocol or host, or `''` if no trusted proxy sent one. Without
 * `trustProxy`, a list of values is returned whole, and Koa's getter picks from it. `option` is the
 * app's `protocolHeader` or `hostHeader`.
 */
function trustedValue(
  request: ExtendedRequest,
  field: OriginField,
  option?: string | false,
): string {
  if (!request.app.proxy) return '';
  const name = option ?? (addressHeader(request) === 'forwarded' ? 'forwarded' : field.header);
  const sent = name && readHeader(request, name);
  if (!sent) return '';
  if (name === 'forwarded') {
    return outermostParameter(sent, countTrustedHops(request), field.parameter);
  }

  const { trust } = request[SETTINGS];
  if (!trust) return sent;
  if (sent.includes(',')) return outermostValue(sent, countTrustedHops(request));
  // Fast path: a single value comes from the peer, so there is no need to count the hops.
  return trustsPeer(request, trust) ? sent : '';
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
  const socket = socketOf(request);
  // `Object.create(request)` would be simpler, but V8 takes microseconds to turn an object into a
  // prototype, and each request is a new object.
  const view = Object.create(request[KOA_REQUEST], { socket: { value: socket } }) as Request;
  view.app = request.app;
  view.ctx = request.ctx;
  view.req = request.req;
  view.get = get;
  return view;
}
