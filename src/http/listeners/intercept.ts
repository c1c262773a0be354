import { runInRequest } from '../../context/other-libraries';
import type { Scope } from '../../context/scope';
import { currentScope } from '../../context/storage';
import type { RequestRecord } from '../../request/record';

/** By Node's convention, a wrapper such as that of `once` has the user's function as `listener`. */
export type Listener = ((...args: unknown[]) => unknown) & { listener?: Listener };

/** Calls a listener of `emitter` that runs in `scope`, and deals with its errors. */
export type CallListener = (
  scope: Scope,
  listener: Listener,
  emitter: unknown,
  args: unknown[],
) => unknown;

export type EventName = string | symbol;
export type EmitArguments = [event: EventName, ...args: unknown[]];
export type Emit = (...args: EmitArguments) => boolean;

/** Where Node keeps the listeners of an emitter. A mock may not have this member. */
export interface ListenerTable {
  _events?: Record<EventName, Listener | Listener[] | undefined>;
}

/**
 * Calls `emit`, and makes it call each listener through `call`.
 *
 * Node has no hook for this. We cannot loop over the listeners ourselves, because another library
 * may have wrapped `emit`. Wrapping each listener as it is added would slow down every request, and
 * would miss the earlier ones. So we put wrappers in the emitter's table, and restore the real
 * listeners as soon as `emit` calls the first wrapper.
 */
export function emitIntercepted(
  scope: Scope,
  emitter: ListenerTable,
  emit: Emit,
  args: EmitArguments,
  call: CallListener,
): boolean {
  const table = emitter._events;
  const event = args[0];
  const listeners = table?.[event];
  if (!listeners) return emit.apply(emitter, args);

  let isRestored = false;
  const restore = (): void => {
    if (!isRestored && table[event] === wrappers) table[event] = listeners;
    isRestored = true;
  };
  const wrap = (listener: Listener): Listener => {
    return (...listenerArgs) => {
      restore();
      return call(scope, listener, emitter, listenerArgs);
    };
  };
  const wrappers = Array.isArray(listeners) ? listeners.map(wrap) : wrap(listeners);

  table[event] = wrappers;
  try {
    return emit.apply(emitter, args);
  } finally {
    restore();
  }
}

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
