import type { Readable } from 'node:stream';
import type { RequestRecord } from '../../request/record';
import { shared } from '../../shared';
import { callListener } from './call';
import { type Emit, type EmitArguments, emitGuarded, type ListenerTable } from './intercept';

const guardedBodies = shared('guardedBodies', () => new WeakSet<Readable>());

/**
 * Wraps `emit` on a body stream, so that this library cannot crash the process from a listener for
 * `close` or `error`, the events that a client disconnect causes.
 */
export function guardBodyListeners(body: Readable, record: RequestRecord): void {
  const { emit } = body as { emit?: Emit };
  if (!emit || guardedBodies.has(body)) return;
  guardedBodies.add(body);
  // Koa destroys `ctx.body` with the response. A stream that is only piped into `res` may feed many
  // requests, and belongs to none of them.
  const owner = record.ctx.body === body ? record : undefined;

  function guardedEmit(this: ListenerTable, ...args: EmitArguments): boolean {
    if (args[0] !== 'close' && args[0] !== 'error') return emit!.apply(this, args);
    return emitGuarded(owner, this, emit!, args, callListener);
  }

  Reflect.defineProperty(body, 'emit', { value: guardedEmit, writable: true, configurable: true });
}
