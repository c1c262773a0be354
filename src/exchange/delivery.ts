import type { ServerResponse } from 'node:http';
import type { ServerHttp2Stream } from 'node:http2';
import type { Duplex } from 'node:stream';

/** Node emits `finish`, and calls a write's callback, also when the connection was lost. */
export function isIntact(channel: Duplex | undefined): boolean {
  return !channel?.destroyed && !channel?.errored;
}

/** Whether an HTTP/2 stream has sent its whole response, and has not been cancelled. */
export function isSent(stream: ServerHttp2Stream): boolean {
  return stream.headersSent && stream.writableFinished && !stream.aborted && !stream.rstCode;
}

/** Calls `listener` when `res.end` has been called, for a response that would emit no `finish`. */
export function onAnswer(res: ServerResponse, listener: () => void): void {
  if (res.writableEnded) return listener();
  const end = res.end.bind(res) as (...args: unknown[]) => ServerResponse;
  res.end = (...args: unknown[]) => {
    const result = end(...args);
    listener();
    return result;
  };
}

/** The response's `Content-Length`, or `NaN`. */
export function declaredLength(res: ServerResponse & { _contentLength?: unknown }): number {
  // Headers that go straight to `writeHead` are hidden from `getHeader`.
  return Number(res.getHeader('content-length') ?? res._contentLength ?? NaN);
}

/** The bytes in a chunk. For anything else, Node's own `write` has the better error. */
export function sizeOf(chunk: unknown, encoding: unknown): number {
  if (typeof chunk !== 'string') return ArrayBuffer.isView(chunk) ? chunk.byteLength : 0;
  return Buffer.byteLength(chunk, typeof encoding === 'string' ? (encoding as 'utf8') : 'utf8');
}
