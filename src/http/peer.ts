import type { IncomingMessage } from 'node:http';
import type { Server } from 'node:net';
import { type Format, walk } from '../headers/forwarding/hops';
import { canonicalAddress } from '../headers/forwarding/ip';
import type { Trust } from '../headers/forwarding/trust';

/** The key of the `Peer` on Node's request. */
const PEER = Symbol.for('koa-ambient:peer');

/** The members of a socket that this file reads. A mock may lack any of them. */
interface ServerSocket {
  remoteAddress?: string | undefined;
  encrypted?: boolean;
  server?: Server;
  _handle?: object | null;
  /** The socket under a TLS socket. */
  _parent?: ServerSocket | null;
}

/** The result of a call to `walk`, with the arguments that produced it. */
interface CachedWalk {
  readonly header: string;
  readonly format: Format;
  readonly trust: Trust;
  readonly limit: number;
  readonly hops: readonly string[];
}

/**
 * The other end of a request's socket: the client, or the nearest proxy. The details are copied
 * from the socket, because Node loses them when the socket closes or is removed from its request.
 */
export class Peer {
  readonly unix: boolean;
  /** True if the request has no network peer, because an adapter or a test has made it. */
  readonly inProcess: boolean;
  readonly encrypted: boolean;
  readonly remoteAddress: string | undefined;
  private canonical: string | undefined;
  // Fast path: every router reads `host`, so these two fields save repeating the trust check and
  // the walk.
  private trustedBy: Trust | undefined;
  private lastWalk: CachedWalk | undefined;

  constructor(socket: ServerSocket | null | undefined, isHttp2 = false) {
    this.remoteAddress = socket?.remoteAddress;
    this.unix = this.remoteAddress === undefined && isUnixSocket(socket ?? {});
    // A network request loses its address in three ways: its socket was reset (it still has a
    // server), the request was destroyed (its socket is `null`), or its HTTP/2 stream has closed.
    this.inProcess = !this.remoteAddress && socket !== null && !socket?.server && !isHttp2;
    this.encrypted = Boolean(socket?.encrypted);
  }

  get address(): string {
    this.canonical ??= canonicalAddress(this.remoteAddress ?? '');
    return this.canonical;
  }

  /** Call this for each new request, so that an idle connection keeps no old header in memory. */
  forgetWalk(): void {
    this.lastWalk = undefined;
  }

  isTrustedBy(trust: Trust): boolean {
    if (trust === this.trustedBy) return true;
    const hop = 0;
    const trusted = trust(this.address, hop, this.unix);
    // `fixed` means a list of addresses. A user's function may answer differently the next time.
    if (trusted && trust.fixed) this.trustedBy = trust;
    return trusted;
  }

  /**
   * Returns the hops in a forwarding header, nearest first. The caller must have checked that this
   * peer is trusted.
   */
  walk(header: string, format: Format, trust: Trust, limit: number): readonly string[] {
    const last = this.lastWalk;
    if (
      last?.header === header &&
      last.format === format &&
      last.trust === trust &&
      last.limit === limit
    ) {
      return last.hops;
    }
    const hops = walk(header, format, trust, limit);
    if (trust.fixed) this.lastWalk = { header, format, trust, limit, hops };
    return hops;
  }
}

/**
 * Returns the request's `Peer`, and creates it on the first call. That call must happen while the
 * socket is open. The `Peer` is stored on `req`, so that `runInCtx` calls with the same `req` share
 * it too.
 */
export function peerOf(req: IncomingMessage & { [PEER]?: Peer }): Peer {
  req[PEER] ??= req.httpVersionMajor === 2 ? new Peer(req.socket, true) : peerOfSocket(req.socket);
  return req[PEER];
}

/** Fast path: the requests on one connection have one peer, so its address is checked only once. */
function peerOfSocket(socket: (ServerSocket & { [PEER]?: Peer }) | null | undefined): Peer {
  if (!socket?.server) return new Peer(socket);
  // A library may change the address between two requests.
  if (!socket[PEER] || socket[PEER].remoteAddress !== socket.remoteAddress) {
    socket[PEER] = new Peer(socket);
  }
  socket[PEER].forgetWalk();
  return socket[PEER];
}

/** Makes `req` seem to come from `remoteAddress`, whatever its socket says. */
export function setPeer(req: IncomingMessage & { [PEER]?: Peer }, remoteAddress: string): void {
  req[PEER] = new Peer({ remoteAddress, encrypted: peerOf(req).encrypted });
}

/**
 * A missing remote address does not prove that a socket is a Unix socket, because a TCP socket that
 * was reset early has none either. So this checks what the server listens on.
 */
function isUnixSocket(socket: ServerSocket): boolean {
  const { server } = socket;
  if (!server) return false;
  const address = server.address();
  if (address !== null) return typeof address === 'string';
  // A server that was given its Unix socket as a file descriptor, as by systemd, reports no path.
  // A closed TCP server reports none either, and then only Node's handle tells the two apart.
  return server.listening || (socket._parent ?? socket)._handle?.constructor.name === 'Pipe';
}
