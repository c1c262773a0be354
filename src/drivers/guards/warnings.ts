// Warns about code that is probably a mistake. Throwing would break the programs that rely on it.
import { currentAnyScope, isThenable } from '../../context/storage';
import { shared } from '../../shared';
import {
  currentDriverCall,
  currentFrames,
  type Frame,
  startInFrame,
} from '../../transaction/frames';

type Callback = (...args: never[]) => unknown;

const BYPASS =
  "code inside database.run() used the pool or the ORM's own instance. That statement is not " +
  'part of the transaction, and it waits for a second connection, which can deadlock. Send it ' +
  'through database.handle, or wrap it in database.outside() if it should stay outside.';

const ESCAPE =
  'code inside db.transaction(work) used db, database.run() or database.afterCommit(). That call ' +
  'is not part of the transaction, so it takes effect even after a rollback. Replace ' +
  'db.transaction(work) with database.run(work), or wrap the call in database.outside() if it ' +
  'should stay outside.';

const kindsByDatabase = shared('kindsByDatabase', () => new WeakMap<object, Set<string>>());

/** Emits one warning of each kind for each call of `transactional()`. */
export function warnOnce(database: object, message: string, kind = message): void {
  const kinds = kindsByDatabase.get(database) ?? new Set();
  if (kinds.has(kind)) return;
  kindsByDatabase.set(database, kinds.add(kind));
  process.emitWarning(
    `koa-ambient: ${message} Run node with --trace-warnings to see where it came from.`,
  );
}

/**
 * Call this when `source`, which is a pool or stands for one, is asked for a connection. Call it
 * only in the async context of the code that sent the statement, or the warning may be false.
 */
export function warnIfBypassing(source: object, isInOrmTransaction = false): void {
  // Another database on the same pool may begin a transaction of its own.
  if (currentDriverCall()) return;
  for (const frame of currentFrames()) {
    const { database, attempt } = frame;
    if (attempt?.status === 'open' && attempt.level?.source === source) warnOnce(database, BYPASS);
    if (!isInOrmTransaction) warnIfEscaping(frame, source);
  }
}

export function warnIfEscaping(frame: Frame | undefined, source: object): void {
  if (frame?.ormTransaction?.source === source) frame.ormTransaction.warnOfEscape();
}

/** Wraps the callback of an ORM's own transaction, so that `warnIfEscaping` knows when it runs. */
export function watchCallback(database: object, source: object, callback: Callback): Callback {
  return (...args) => {
    let isOpen = true;
    function close(): void {
      isOpen = false;
    }
    function warnOfEscape(): void {
      if (isOpen) warnOnce(database, ESCAPE);
    }
    const ormTransaction = { source, warnOfEscape };
    let result: unknown;
    try {
      const start = (): unknown => callback(...args);
      result = startInFrame(currentAnyScope(), database, { ormTransaction }, start);
      return isThenable(result) ? Promise.resolve(result).finally(close) : result;
    } finally {
      if (!isThenable(result)) close();
    }
  };
}
