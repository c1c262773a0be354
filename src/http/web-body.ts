import { EventEmitter } from 'node:events';
import { isReadable, type Readable } from 'node:stream';
import { runInRequest } from '../context/other-libraries';
import { defineMethod } from '../properties';
import type { RequestRecord } from '../request/record';

/**
 * Stands for a web stream among a response's Node streams. While Koa reads the stream, its adapter
 * is the one to wait for. Otherwise Koa cancels the stream, and does not wait for that to finish.
 */
class WebBody extends EventEmitter {
  destroyed = false;
  private isCancelFinished = false;

  constructor(
    private readonly stream: ReadableStream,
    record: RequestRecord,
  ) {
    super();
    const cancel = stream.cancel.bind(stream);
    const watchedCancel = (reason: unknown): Promise<void> => {
      const cancelled = runInRequest(record, () => cancel(reason));
      // A later call resolves at once, and a locked stream refuses the call.
      if (this.destroyed || stream.locked) return cancelled;
      this.destroyed = true;
      return cancelled.finally(() => {
        this.isCancelFinished = true;
        this.emit('close');
      });
    };
    defineMethod(stream, 'cancel', watchedCancel);
  }

  /** Whether there is nothing to wait for. A locked stream has a reader, which we watch instead. */
  get closed(): boolean {
    if (this.destroyed) return this.isCancelFinished;
    return this.stream.locked || !isReadable(this.stream as unknown as Readable);
  }
}

/** A stand-in for the web stream in `body`, if there is one. A `Response` has one as its `body`. */
export function findWebBody(body: unknown, record: RequestRecord): Readable | undefined {
  // `instanceof` would make Node load these classes, which it does on first use.
  const tag = (body as { [Symbol.toStringTag]?: string } | null | undefined)?.[Symbol.toStringTag];
  if (tag === 'Response') return findWebBody((body as Response).body, record);
  if (tag === 'ReadableStream') {
    return new WebBody(body as ReadableStream, record) as unknown as Readable;
  }
  return undefined;
}
