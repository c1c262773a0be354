import type { Readable } from 'node:stream';
import { currentScope } from '../context/storage';
import { callListener } from './call-listener';
import {
  type Emit,
  type EmitArguments,
  emitIntercepted,
  type ListenerTable,
} from './intercept-listeners';

const guardedBodies = new WeakSet<Readable>();

/**
 * Wraps `emit` on a body stream, so that this library cannot crash the process from a listener for
 * `close` or `error`, the events that a client disconnect causes. One stream may feed many
 * requests, so the listeners stay in the context that the event is emitted in.
 */
export function guardBodyListeners(body: Readable): void {
  const { emit } = body as { emit?: Emit };
  if (!emit || guardedBodies.has(body)) return;
  guardedBodies.add(body);

  function guardedEmit(this: ListenerTable, ...args: EmitArguments): boolean {
    const scope = args[0] === 'close' || args[0] === 'error' ? currentScope() : undefined;
    if (!scope) return emit!.apply(this, args);
    return emitIntercepted(scope, this, emit!, args, callListener);
  }

  Reflect.defineProperty(body, 'emit', { value: guardedEmit, writable: true, configurable: true });
}
