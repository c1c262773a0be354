// The `retries` option of `run`.
import { scheduler } from 'node:timers/promises';
import { IN_FAILED_TRANSACTION } from './guards/pg-connection';

/** A serialization failure or a deadlock, as PostgreSQL, MySQL, MariaDB and Prisma report it. */
const CONFLICT_CODES = ['40001', '40P01', 'ER_LOCK_DEADLOCK', 'ER_CHECKREAD', 'P2034'];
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
      if (retry + 1 > retries || !findInChain(error, CONFLICT_CODES)) throw error;
    }
    // Transactions that paused for the same time would meet again.
    const pause = Math.min(FIRST_PAUSE_MS * 2 ** retry, LONGEST_PAUSE_MS);
    await scheduler.wait((pause * (1 + Math.random())) / 2);
  }
}

/**
 * After a failed statement, PostgreSQL refuses the others with an error that does not say why. This
 * makes `cause` the cause of that error, so that a conflict is still found behind it.
 */
export function explainRefusal(thrown: unknown, cause: unknown): void {
  const refusal = findInChain(thrown, [IN_FAILED_TRANSACTION]);
  if (refusal && cause && !refusal.cause) Reflect.set(refusal, 'cause', cause);
}

/** The outermost error that has one of `codes`. What caused a commit in doubt does not count. */
function findInChain(thrown: unknown, codes: unknown[]): WrappedError | undefined {
  // An error can be its own cause.
  const seen = new Set<WrappedError>();
  let error = thrown as WrappedError | undefined;
  while (error && !seen.has(error) && error.code !== 'ERR_TRANSACTION_IN_DOUBT') {
    if (codes.includes(error.originalCode ?? error.code)) return error;
    seen.add(error);
    error = error.cause ?? error.meta?.driverAdapterError ?? error.nativeError;
  }
  return undefined;
}
