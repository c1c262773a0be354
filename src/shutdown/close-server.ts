// A shutdown closes each connection as soon as that cannot lose a request.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2Session } from 'node:http2';
import { type Server, Socket } from 'node:net';
import { nextTurn } from '../next-turn';
import { closeAfterLastResponse, currentResponse } from './last-response';
import { acceptWaitingConnections, refuseConnections } from './stop-listening';

/** An HTTP/1 or HTTP/2 server, with or without TLS. */
export type HttpServer = Server & { closeIdleConnections?(): void };

/** A request may be on its way, so a connection that looks unused gets this long to send one. */
const SILENCE_MS = 250;

export interface ServerCloser {
  /** Resolves when the server refuses new connections. Open ones are still kept alive. */
  readonly stopListening: () => Promise<void>;
  /** Lets the open responses finish, and resolves when every connection has closed. */
  readonly closeConnections: () => Promise<void>;
  readonly connections: () => number;
}

/**
 * Starts to track the connections of `server`. Those that are left `graceMs` after the call of
 * `stopListening` are destroyed.
 */
export function prepareToClose(server: HttpServer, graceMs: number): ServerCloser {
  const sockets = new Set<Socket>();
  const sessions = new Set<Http2Session>();
  let isClosing = false;
  let closed: Promise<void> | undefined;

  function onSocket(socket: Socket): void {
    if (sockets.has(socket) || socket.destroyed) return;
    keepWhileOpen(sockets, socket);
    if (isClosing) windDownSocket(socket);
  }

  function onSession(session: Http2Session): void {
    keepWhileOpen(sessions, session);
    if (isClosing) windDownSession(session);
  }

  function onRequest(req: IncomingMessage, res: ServerResponse): void {
    if (req.httpVersionMajor > 1) return;
    // The connection may be older than the call of `stopOnSignal`.
    if (isRealSocket(req.socket)) onSocket(req.socket);
    // A pipelined response has no socket yet, so a shutdown could not find it later.
    if (isClosing || !res.socket) closeAfterLastResponse(res, () => isClosing);
  }

  function closeIdleConnections(): void {
    if (![...sockets].some(isMistakenForIdle)) server.closeIdleConnections?.();
  }

  function destroySockets(): void {
    for (const socket of sockets) socket.destroy();
  }

  async function stopListening(): Promise<void> {
    // This repeats, because a connection may still be accepted just after the first time.
    setInterval(destroySockets, graceMs).unref();
    await acceptWaitingConnections(server, Math.min(SILENCE_MS, graceMs / 2));
    closed = refuseConnections(server);
  }

  async function closeConnections(): Promise<void> {
    isClosing = true;
    for (const event of ['checkContinue', 'checkExpectation']) {
      // Node answers these requests itself unless the event has a listener.
      if (server.listenerCount(event) > 0) server.prependListener(event, onRequest);
    }
    sockets.forEach(windDownSocket);
    sessions.forEach(windDownSession);
    const idleTimer = setInterval(afterReading(closeIdleConnections), SILENCE_MS);

    await closed;
    // The server reports that it has closed before the `close` listeners of its connections run.
    for (const socket of sockets) if (isRealSocket(socket)) await closeOf(socket);
    clearInterval(idleTimer);
  }

  /** Node's count includes older connections, and has a TLS socket only once. */
  function connections(): number {
    return (server as { _connections?: number })._connections ?? sockets.size;
  }

  server.on('connection', onSocket).on('secureConnection', onSocket).on('session', onSession);
  server.prependListener('request', onRequest);
  return { stopListening, closeConnections, connections };
}

function windDownSocket(socket: Socket): void {
  const res = currentResponse(socket);
  if (res) closeAfterLastResponse(res, () => true);

  function destroyIfSilent(): void {
    if (isSilent(socket)) socket.destroy();
  }
  setTimeout(afterReading(destroyIfSilent), SILENCE_MS).unref();
}

/** `close` sends GOAWAY, which refuses new requests. So a new session may first send its own. */
function windDownSession(session: Http2Session): void {
  const close = (): void => session.close();
  if (session.state.lastProcStreamID) close();
  else setTimeout(afterReading(close), SILENCE_MS).unref();
}

/** After a stall of the event loop, timers run before Node reads the requests that have arrived. */
function afterReading(callback: () => void): () => void {
  return () => void nextTurn().then(callback);
}

/**
 * Node counts a connection as idle even while its last response is still being sent. Node 26 also
 * does so before it has read the first request. `windDownSocket` closes one that stays silent.
 */
function isMistakenForIdle(socket: Socket): boolean {
  return currentResponse(socket)?.writableEnded || isSilent(socket);
}

function isSilent(socket: Socket): boolean {
  return isRealSocket(socket) && socket.bytesRead === 0;
}

/** A stand-in for a socket, as in Bun 1.3, counts no bytes and may never emit `close`. */
function isRealSocket(socket: unknown): boolean {
  return socket instanceof Socket;
}

function keepWhileOpen<T extends NodeJS.EventEmitter>(open: Set<T>, item: T): void {
  open.add(item);
  item.on('close', () => open.delete(item));
}

function closeOf(socket: Socket): Promise<unknown> {
  return new Promise((resolve) => socket.once('close', resolve));
}
