import { scheduler } from 'node:timers/promises';

/**
 * Resolves in the next turn of the event loop, so after every promise callback that is due.
 *
 * `scheduler.yield()` is a `setImmediate` that the fake timers of Jest, Sinon and `node:test` leave
 * alone, even when they are installed before this module is loaded. A `MessageChannel` would do
 * that too, but is not portable to Bun 1.3 and Deno.
 */
export function nextTurn(): Promise<void> {
  return scheduler.yield();
}
