import { enterRequest } from '../context/storage';
import type { RequestRecord } from '../record/request-record';
import { callListener } from './call-listener';
import { callCloseListener } from './cleanup-listeners';
import {
  type Emit,
  type EmitArguments,
  emitIntercepted,
  type EventName,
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

/** Fast path: most events have no listener, so they need neither a context nor a guard. */
export function needsContext({ _events: table }: ListenerTable, event: EventName): boolean {
  return !table || table[event] !== undefined;
}
