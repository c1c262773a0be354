// Node starts a socket's keep-alive timer when a response finishes, and so in that request's async
// context. The timer would keep the request in memory for as long as the socket is idle.
import { startUpContext } from '../context/other-libraries';

const ORIGINAL = Symbol.for('koa-ambient:setTimeout');

type SetTimeout = (this: Socket, ms: number, ...rest: unknown[]) => unknown;

/** The members of a socket that this file uses. A mock may lack them. */
interface Socket {
  [ORIGINAL]?: SetTimeout;
  setTimeout?: SetTimeout;
  /** The response that is being sent. Node clears this before it starts the keep-alive timer. */
  _httpMessage?: unknown;
}

/** Makes an HTTP/1 socket start its keep-alive timers outside every request. */
export function detachKeepAliveTimers(socket: Socket | undefined): void {
  if (!socket?.setTimeout || socket[ORIGINAL]) return;
  socket[ORIGINAL] = socket.setTimeout;
  socket.setTimeout = setTimeoutOnSocket;
}

function setTimeoutOnSocket(this: Socket, ms: number, ...rest: unknown[]): unknown {
  const isKeepAlive = ms > 0 && this._httpMessage === null;
  if (!isKeepAlive) return this[ORIGINAL]!(ms, ...rest);
  return startUpContext.runInAsyncScope(this[ORIGINAL]!, this, ms, ...rest);
}
