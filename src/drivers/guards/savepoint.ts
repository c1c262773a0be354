import type { NestingLevel, Work } from './nesting-level';

/** Some ORMs skip the rollback if the release fails, so we send these statements ourselves. */
export async function runInSqlSavepoint<Tx>(
  level: NestingLevel,
  work: Work<Tx>,
  tx: Tx,
): Promise<void> {
  const { connection } = level;
  // PostgreSQL and SQLite let savepoints share a name, and use the innermost one.
  const send = (command: string): Promise<unknown> =>
    connection.sendChecked(`${command} koa_ambient`);
  await send('savepoint');
  try {
    await level.run(work, tx);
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
}
