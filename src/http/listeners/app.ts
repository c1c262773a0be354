import { errorMonitor } from 'node:events';
import type { Context } from 'koa';
import { defineMethod } from '../../properties';
import { findRecord } from '../../request/record';
import { callErrorListener, callListener } from './call';
import { type Emit, type EmitArguments, emitGuarded, type ListenerTable } from './intercept';

const IS_WRAPPED = Symbol.for('koa-ambient:guardsListeners');

/**
 * Wraps `app.emit`, so that this library cannot crash the process from one of the app's listeners.
 * An event that belongs to no request is emitted as before. Only the first call has an effect.
 */
export function guardAppListeners(app: { emit: Emit }): void {
  if (IS_WRAPPED in app) return;
  const { emit } = app;

  function guardedEmit(this: ListenerTable, ...args: EmitArguments): boolean {
    const [event, , ctx] = args;
    const isError = event === 'error' || event === errorMonitor;
    // An error can be emitted outside its own request, so find that request through `ctx`.
    const record = isError && ctx ? findRecord(ctx as Context) : undefined;
    return emitGuarded(record, this, emit, args, isError ? callErrorListener : callListener);
  }

  Object.defineProperty(app, IS_WRAPPED, { value: true });
  defineMethod(app, 'emit', guardedEmit);
}
