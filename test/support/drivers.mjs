import { setImmediate as tick } from 'node:timers/promises';
import { transactional } from 'koa-ambient';

/** A database in memory. `log` has each step, and `options` replace those for `transactional`. */
export function standIn(options) {
  const [rows, log] = [[], []];
  const handleOn = (into) => ({
    rows: into,
    async insert(row) {
      into.push(row);
    },
  });
  const root = handleOn(rows);

  async function drive(steps, parent, work) {
    const tx = handleOn([]);
    log.push(await tick(steps[0]));
    try {
      await work(tx);
    } catch (error) {
      log.push(await tick(steps[2]));
      throw error;
    }
    log.push(await tick(steps[1]));
    parent.rows.push(...tx.rows);
  }

  const driver = {
    root: () => root,
    begin: (db, work) => drive(['begin', 'commit', 'rollback'], db, work),
    savepoint: (tx, work) => drive(['savepoint', 'release', 'undo'], tx, work),
  };
  return { database: transactional({ ...driver, ...options }), driver, root, rows, log };
}

let pglite;

/** PostgreSQL inside this process, with one connection. It is slow to start, so tests share it. */
export function embedded() {
  pglite ??= startEmbedded();
  return pglite;
}

async function startEmbedded() {
  const { PGlite } = await import('@electric-sql/pglite');
  const root = await PGlite.create();
  await root.exec('create table items (n int); create table orders (item text)');
  const database = transactional({
    root: () => root,
    begin: (db, work) => db.transaction((tx) => work(tx).then(() => tx.query('select'))),
    async savepoint(tx, work) {
      await tx.exec('savepoint part');
      try {
        await work({ query: tx.query, exec: tx.exec });
        await tx.exec('release part');
      } catch (error) {
        await tx.exec('rollback to part; release part');
        throw error;
      }
    },
  });
  return {
    database,
    db: database.handle,
    root,
    query: (sql, values) => database.get().query(sql, values),
  };
}
