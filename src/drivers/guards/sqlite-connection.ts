// The guards on a connection of the `better-sqlite3` package.
import { GuardedConnection, type Send } from './connection';
import { hasMethods } from './errors';
import { SQLITE } from './sql';

export interface SqliteDatabase {
  readonly inTransaction: boolean;
  exec: (sql: string) => unknown;
  pragma: (sql: string, options: { simple: true }) => unknown;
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
  protected readonly dialect = SQLITE;

  constructor(private readonly sqlite: SqliteDatabase) {
    super();
  }

  // eslint-disable-next-line @typescript-eslint/require-await -- turns a throw into a rejection
  async send(sql: string): Promise<void> {
    // SQLite refuses a rollback when it has already rolled back by itself.
    if (sql !== 'rollback' || this.sqlite.inTransaction) this.sqlite.exec(sql);
  }

  /** SQLite has no read-only transactions, so this changes the connection until it is returned. */
  forbidWrites(): void {
    if (this.sqlite.pragma('query_only', { simple: true })) return;
    this.sqlite.exec('pragma query_only = on');
    this.restoreSession = () => this.send('pragma query_only = off');
  }

  /** The driver is synchronous, so the connection is always free. */
  protected override enqueue(send: Send): Promise<unknown> {
    return send().catch((error: unknown) => {
      this.noteError(error);
      throw error;
    });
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
