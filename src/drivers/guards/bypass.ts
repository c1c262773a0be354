import { codedError } from '../../errors';
import { currentFrames } from '../../transaction/frames';

/**
 * Call this when `source`, which is a pool or stands for one, is asked for a connection. It returns
 * the error to refuse the caller with, if the caller is in an open transaction on that pool. The
 * transaction goes on, because the caller may be a timer that has only inherited its context.
 */
export function findBypassError(source: object): Error | undefined {
  for (const { attempt } of currentFrames()) {
    if (attempt?.level?.source !== source) continue;
    // Code that has outlived its savepoint is still inside the transaction.
    if (attempt.status !== 'open' && attempt.level.connection.phase !== 'working') continue;
    return codedError(
      'ERR_TRANSACTION_BYPASS',
      "Code inside database.run() used the pool, the ORM's own instance or an object from before " +
        'run(), so a rollback would not undo its statement. Use db (database.handle) inside run(). ' +
        'For a deliberate bypass, such as a session store, use database.outside(). Start a timer ' +
        'in detach(), and wrap a task in AsyncLocalStorage.bind() before you add it to a queue.',
    );
  }
  return undefined;
}
