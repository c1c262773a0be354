import { currentAttempts, currentDriverCall } from '../../transaction/frames';
import { transactionOf } from './nesting-level';

const warnedDatabases = new WeakSet<object>();

/**
 * Call this when `source`, which is a pool or stands for one, is asked for a connection. Call it
 * only in the async context of the code that sent the statement, or the warning may be false.
 */
export function warnIfBypassing(source: object): void {
  // Another database on the same pool may begin a transaction of its own.
  if (currentDriverCall()) return;
  for (const [database, attempt] of currentAttempts()) {
    if (attempt?.status !== 'open' || warnedDatabases.has(database)) continue;
    if (transactionOf(attempt.settings)?.source !== source) continue;
    warnedDatabases.add(database);
    process.emitWarning(
      "koa-ambient: code inside database.run() used the pool or the ORM's own instance. That " +
        'statement is not part of the transaction, and it waits for a second connection, which ' +
        'can deadlock. Send it through database.handle, or wrap it in database.outside() if it ' +
        'should stay outside. Run node with --trace-warnings to see where it came from.',
    );
  }
}
