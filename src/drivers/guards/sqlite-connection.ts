// The guards on a connection of the `better-sqlite3` package.
import { GuardedConnection, type Send } from './connection';
import { hasMethods } from './errors';

export interface SqliteDatabase {
  readonly inTransaction: boolean;
  exec: (sql: string) => unknown;
}

/**
 * `libsql` copies this API, and adds `sync`. It is not safe: once it has met another process's
 * lock, it acknowledges writes and then loses them.
 */
export function isBetterSqlite3(value: unknown): value is SqliteDatabase {
  return hasMethods(value, 'exec', 'prepare', 'unsafeMode') && !hasMethods(value, 'sync');
}

export class SqliteConnection extends GuardedConnection {
  protected readonly emptyResult = { rows: [] };

  constructor(private readonly sqlite: SqliteDatabase) {
    super();
  }

  // eslint-disable-next-line @typescript-eslint/require-await -- turns a throw into a rejection
  async send(sql: string): Promise<void> {
    // SQLite refuses a rollback when it has already rolled back by itself.
    if (sql !== 'rollback' || this.sqlite.inTransaction) this.sqlite.exec(sql);
  }

  /** The driver is synchronous, so the connection is always free. */
  protected override enqueue(send: Send): Promise<unknown> {
    return send();
  }

  /** The driver is synchronous, so a statement that has failed is never still running. */
  protected isServerError(): boolean {
    return true;
  }

  /** There is no other connection to replace this one, so it is rolled back instead. */
  protected disconnect(): void {
    if (this.sqlite.inTransaction) this.sqlite.exec('rollback');
  }

  /** Some errors make SQLite roll back, and it would then commit each later statement by itself. */
  protected isInTransaction(): boolean {
    return this.sqlite.inTransaction;
  }
}
