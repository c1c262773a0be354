import { enterRequest } from '../context/storage';
import type { RequestRecord } from '../record/request-record';
import { callListener } from './call-listener';
import { callCloseListener } from './cleanup-listeners';
import {
  type Emit,
  type EmitArguments,
  emitIntercepted,
  type EventName,
  type Listener,
  type ListenerTable,
} from './intercept-listeners';

/**
 * Calls the original `emit` of a `req` or `res` in the context of its request. Node would call it
 * in the context of the socket, which is older than the request.
 */
export function emitInRequest(
  record: RequestRecord,
  message: ListenerTable,
  emit: Emit,
  ...args: EmitArguments
): boolean {
  const call = args[0] === 'close' && message === record.ctx.req ? callCloseListener : callListener;
  return enterRequest(record, () => emitIntercepted(record, message, emit, args, call));
}

/**
 * Fast path: most events have no listener, so they need neither a context nor a guard. The same
 * goes for `end` if its only listener is `clearIncoming`, which Node adds to every unread request.
 */
export function needsContext({ _events: table }: ListenerTable, event: EventName): boolean {
  if (!table) return true;
  const listeners = table[event];
  if (!listeners) return false;
  return event !== 'end' || (listeners as Listener).name !== 'clearIncoming';
}
