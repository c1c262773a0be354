import type { GuardedConnection } from './connection';

/** A connection that one transaction has borrowed from its pool. */
export interface Loan<Connection extends GuardedConnection = GuardedConnection> {
  readonly connection: Connection;
  /** Returns the connection to its pool, which has to discard it if it `isDestroyed`. */
  release(): Promise<unknown> | void;
}

/** The guard is closed first, so that nothing can send a statement once another request has it. */
export function giveBack(loan: Loan): Promise<unknown> | void {
  const { connection } = loan;
  connection.close();
  if (!connection.restoreSession) return loan.release();
  return connection.restoreSession().then(() => loan.release());
}
