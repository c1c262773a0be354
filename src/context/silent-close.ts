import type { ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { markClosed } from './end';
import type { Life } from './life';

const WAITING = Symbol.for('koa-ambient.waiting');

/** A response that waits its turn in a pipeline emits no `close` when the socket closes. */
export function watchSocket(life: Life, socket: Socket & { [WAITING]?: Set<Life> }): void {
  if (socket.destroyed) return markClosed(life);
  // One listener for all, since a client may pipeline any number of requests.
  const waiting = (socket[WAITING] ??= closeWith(socket));
  waiting.add(life);
  life.ctx.res.once('close', () => waiting.delete(life));
}

/**
 * Over HTTP/2, the unended answer to a HEAD emits no `close`. Nor does a stream that is reset with
 * NO_ERROR while a write is pending: Node waits for that write for good.
 */
export function watchStream(life: Life, stream: ServerHttp2Stream): void {
  if (stream.destroyed) return markClosed(life);
  const destroyIfStuck = (): void => {
    if (stream.closed && !stream.writableFinished) stream.destroy();
  };
  const checkSoon = (): void => void setImmediate(destroyIfStuck);
  stream.once('close', () => markClosed(life));
  stream.once('aborted', checkSoon).once('end', checkSoon);
  destroyIfStuck();
}

function closeWith(socket: Socket): Set<Life> {
  const waiting = new Set<Life>();
  socket.once('close', () => waiting.forEach(markClosed));
  return waiting;
}
