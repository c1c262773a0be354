// Savepoints in plain SQL, for every adapter but Knex's.
import type { GuardedConnection } from './connection';
import type { NestingLevel, Work } from './nesting-level';
import { innermostLevel } from './transaction';

/** The `savepoint` option of an adapter whose savepoints use the transaction's own handle. */
export function savepoint<Tx>(tx: Tx, work: Work<Tx>): Promise<void> {
  return runInSqlSavepoint((level) => level.run(work, tx));
}

/** Some ORMs skip the rollback if the release fails, so we send these statements ourselves. */
export function runInSqlSavepoint<Connection extends GuardedConnection>(
  run: (level: NestingLevel<Connection>) => Promise<void>,
): Promise<void> {
  return innermostLevel<Connection>().savepoint(async (level) => {
    const { connection } = level;
    // PostgreSQL and SQLite let savepoints share a name, and use the innermost one.
    const send = (command: string): Promise<unknown> =>
      connection.sendChecked(`${command} koa_ambient`);
    await send('savepoint');
    try {
      await run(level);
      await send('release savepoint');
    } catch (error) {
      try {
        await send('rollback to savepoint');
        await send('release savepoint');
      } catch (rollbackFailure) {
        connection.forbidCommit('savepoint', rollbackFailure);
      }
      throw error;
    }
  });
}
