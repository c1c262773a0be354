import { MessageChannel } from 'node:worker_threads';

/**
 * Resolves after every promise callback that is due. It waits for a port to close, because the fake
 * timers of Jest and Sinon hold back `process.nextTick` and `setImmediate`.
 */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) =>
    new MessageChannel().port1.once('close', () => resolve()).close(),
  );
}
