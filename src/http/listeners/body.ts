import type { Readable } from 'node:stream';
import { runInRequest } from '../../context/other-libraries';
import { deriveScope } from '../../context/scope';
import { currentScope, isCurrentRequest, runInScope } from '../../context/storage';
import { defineMethod } from '../../properties';
import { shared } from '../../shared';
import type { Exchange } from '../exchange';
import { bindListeners } from './bind';
import { callListener } from './call';
import { type Emit, type EmitArguments, emitGuarded, type ListenerTable } from './intercept';

type Method = (...args: unknown[]) => unknown;

/**
 * The entry points of a stream's own code. `end` stands in for `_final`, because a `Transform`
 * flushes twice if that method has been replaced.
 */
const IMPLEMENTATION = ['_read', '_write', '_writev', '_destroy', 'end'];

const guardedBodies = shared('guardedBodies', () => new WeakSet<Readable>());

/**
 * Makes a body stream run in its own request, whoever writes to it or reads from it. It also
 * catches our errors in listeners for `close` and `error`, the events that a client disconnect
 * causes.
 */
export function guardBody(body: Readable, exchange: Exchange): void {
  const { emit } = body as { emit?: Emit };
  if (!emit || guardedBodies.has(body)) return;
  guardedBodies.add(body);
  // Koa destroys `ctx.body` with the response. A stream that is only piped into `res` may feed many
  // requests, and belongs to none of them.
  const owner = exchange.record.ctx.body === body ? exchange : undefined;
  const record = owner?.record;

  function guardedEmit(this: ListenerTable, ...args: EmitArguments): boolean {
    const [event, value] = args;
    if (event === 'unpipe') owner?.unpipeFromBody(value as Readable);
    if (event === 'error') owner?.failBody(body, value);
    if (event === 'close' || event === 'error') {
      return emitGuarded(record, this, emit!, args, callListener);
    }
    return runInRequest(record, () => emit!.apply(this, args));
  }
  defineMethod(body, 'emit', guardedEmit);
  if (!owner) return;

  const scope = isCurrentRequest(owner.record) ? currentScope() : undefined;
  const branch = scope?.branch;
  // `pipe` resumes its source from this event, and that source has to stay in its transaction.
  if (scope?.transaction) bindListeners(body, 'drain');
  /** A stream that became the body inside `withState` goes on seeing that state. */
  function runInBranch(fn: () => unknown): unknown {
    return branch ? runInScope(deriveScope(currentScope()!, { branch }), fn) : fn();
  }
  for (const name of IMPLEMENTATION) {
    const method = Reflect.get(body, name) as Method | undefined;
    // In a file stream, `end` is a position.
    if (typeof method !== 'function') continue;
    defineMethod(body, name, function (this: Readable, ...args: unknown[]) {
      return runInRequest(record, () => runInBranch(() => method.apply(this, args)));
    });
  }
}
