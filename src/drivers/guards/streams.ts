import { captureContext } from '../../context/other-libraries';

type StreamState = { destroyed?: boolean; readableEnded?: boolean; writableEnded?: boolean };
type Method = (...args: unknown[]) => unknown;

/**
 * Makes these methods of a stream or cursor run in the caller's async context. They are called
 * from the connection's socket, where `db` in a listener would be outside the transaction.
 */
export function bindToCaller(stream: object, names: readonly string[]): void {
  const context = captureContext();
  const methods = stream as Record<string, Method | undefined>;
  for (const name of names) {
    const method = methods[name];
    if (!method) continue;
    const bound: Method = (...args) => context.runInAsyncScope(method, stream, ...args);
    methods[name] = bound;
  }
}

/** Whether a readable stream has more to give, or a stream that is only writable may get more. */
export function isUnfinished(stream: StreamState): boolean {
  return !stream.destroyed && !(stream.readableEnded ?? stream.writableEnded);
}
