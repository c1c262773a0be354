import type { EventEmitter } from 'node:events';
import { applyInRequest } from '../context/storage';
import type { RequestRecord } from '../record/request-record';
import { callListener } from './call-listener';
import { callCloseListener } from './cleanup-listeners';
import {
  type Emit,
  type EmitArguments,
  emitIntercepted,
  type ListenerTable,
} from './intercept-listeners';

/**
 * Calls the original `emit` of a `req` or `res` in the context of its request. Node would call it
 * in the context of the socket, which is older than the request.
 */
export function emitInRequest(
  record: RequestRecord,
  message: ListenerTable & Partial<EventEmitter>,
  emit: Emit,
  args: EmitArguments,
): boolean {
  const event = args[0];
  // Fast path: most events have no listener, and need no context.
  if (message.listenerCount?.(event) === 0) return emit.apply(message, args);

  const call = event === 'close' && message === record.ctx.req ? callCloseListener : callListener;
  return applyInRequest(record, emitIntercepted, undefined, [record, message, emit, args, call]);
}
