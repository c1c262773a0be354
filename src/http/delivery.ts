// Helpers that tell whether a response was delivered, that is, handed to the network in full.
import type { ServerResponse } from 'node:http';
import type { ServerHttp2Stream } from 'node:http2';
import type { Duplex } from 'node:stream';

/**
 * Node emits `finish`, and calls the callback of a write, even when the connection was lost. So
 * neither proves a delivery without this check.
 */
export function isConnectionIntact(channel: Duplex | undefined): boolean {
  return !channel?.destroyed && !channel?.errored;
}

/** Whether an HTTP/2 stream has sent its whole response, and has not been cancelled. */
export function isFullySent(stream: ServerHttp2Stream): boolean {
  return stream.headersSent && stream.writableFinished && !stream.aborted && !stream.rstCode;
}

/** Calls `listener` once `res.end()` has been called. Use it where `res` will emit no `finish`. */
export function onResponseEnd(res: ServerResponse, listener: () => void): void {
  if (res.writableEnded) {
    listener();
    return;
  }
  const end = res.end.bind(res) as (...args: unknown[]) => ServerResponse;
  res.end = (...args: unknown[]) => {
    const result = end(...args);
    listener();
    return result;
  };
}

/** The response's `Content-Length`, or `NaN` if it has none. */
export function declaredLength(res: ServerResponse & { _contentLength?: unknown }): number {
  // `getHeader` does not see headers that were passed straight to `writeHead`.
  return Number(res.getHeader('content-length') ?? res._contentLength ?? NaN);
}

/**
 * The size of a chunk in bytes. An invalid chunk counts as 0, so that Node's `write` throws for it.
 */
export function byteLengthOf(chunk: unknown, encoding: unknown): number {
  if (typeof chunk !== 'string') return ArrayBuffer.isView(chunk) ? chunk.byteLength : 0;
  return Buffer.byteLength(chunk, typeof encoding === 'string' ? (encoding as 'utf8') : 'utf8');
}
