// The `retries` option of `run`.
import { scheduler } from 'node:timers/promises';

/** A serialization failure or a deadlock, as PostgreSQL, MySQL, MariaDB and Prisma report it. */
const CONFLICT_CODES: unknown[] = ['40001', '40P01', 'ER_LOCK_DEADLOCK', 'ER_CHECKREAD', 'P2034'];
const FIRST_PAUSE_MS = 20;
const LONGEST_PAUSE_MS = 2000;

/** The members in which an ORM's error has the driver's error, or its code. */
interface WrappedError {
  code?: unknown;
  cause?: WrappedError;
  /** Prisma has these two. */
  originalCode?: unknown;
  meta?: { driverAdapterError?: WrappedError };
  /** Objection has this one. */
  nativeError?: WrappedError;
}

export async function retryAfterConflicts(
  retries: number,
  transact: () => Promise<void>,
): Promise<void> {
  for (let retry = 0; ; retry++) {
    try {
      return await transact();
    } catch (error) {
      if (retry + 1 > retries || !isConflict(error as WrappedError)) throw error;
    }
    // Transactions that paused for the same time would meet again.
    const pause = Math.min(FIRST_PAUSE_MS * 2 ** retry, LONGEST_PAUSE_MS);
    await scheduler.wait((pause * (1 + Math.random())) / 2);
  }
}

function isConflict(thrown: WrappedError | undefined): boolean {
  // An error can be its own cause.
  const seen = new Set<WrappedError>();
  let error = thrown;
  while (error && !seen.has(error) && error.code !== 'ERR_TRANSACTION_IN_DOUBT') {
    if (CONFLICT_CODES.includes(error.originalCode ?? error.code)) return true;
    seen.add(error);
    error = error.cause ?? error.meta?.driverAdapterError ?? error.nativeError;
  }
  return false;
}
