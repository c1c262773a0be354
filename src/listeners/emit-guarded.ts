import { runInRequest } from '../context/other-libraries';
import { currentScope } from '../context/storage';
import type { RequestRecord } from '../record/request-record';
import {
  type CallListener,
  type Emit,
  type EmitArguments,
  emitIntercepted,
  type ListenerTable,
} from './intercept-listeners';

/**
 * Emits an event in the request that it belongs to, whoever has caused it. Without `record`, the
 * event stays in the current context. Outside any request, its listeners are not guarded.
 */
export function emitGuarded(
  record: RequestRecord | undefined,
  emitter: ListenerTable,
  emit: Emit,
  args: EmitArguments,
  call: CallListener,
): boolean {
  return runInRequest(record, () => {
    const scope = currentScope();
    if (!scope) return emit.apply(emitter, args);
    return emitIntercepted(scope, emitter, emit, args, call);
  });
}
