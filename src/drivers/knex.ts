import { type Adapter, createDriver, type Driver } from './adapter';
import type { Loan } from './guards/connection';
import { MysqlConnection } from './guards/mysql-connection';
import { enterRun, enterSavepoint } from './guards/nested';
import type { NestingLevel, Work } from './guards/nesting-level';
import { PgConnection } from './guards/pg-connection';
import {
  type Connection,
  guardClient,
  type Knex,
  poolOf,
  prepareClient,
  type Transact,
} from './knex-client';
import { runKnexTransaction } from './knex-transaction';
import { isReadOnly } from './options';

type KnexLoan = Loan<PgConnection | MysqlConnection> & { raw: Connection };

type KnexLevel = NestingLevel<PgConnection | MysqlConnection> & {
  /** Runs `work` in a savepoint of Knex's own, which `child` tracks. */
  runChild?: (child: KnexLevel, work: Work<Knex>) => Promise<unknown>;
};

/**
 * Returns the options for `transactional` on a Knex instance whose client is `pg` or `mysql2`.
 *
 * @throws A `TypeError` for any other client, or for a version that is not supported.
 * @example
 * const knex = createKnex({ client: 'pg', connection: {} });
 * export const database = transactional(knexDriver(knex));
 * export const db = database.handle;
 */
export function knexDriver<Db extends { client: unknown; transaction: unknown }>(
  knex: Db,
): Driver<Db, unknown> {
  prepareClient(knex as unknown as Knex);
  return createDriver(adapter, () => knex);
}

const adapter: Adapter<Knex, KnexLoan> = {
  prepare: (root) => poolOf(prepareClient(root)),
  async connect(root) {
    const { client } = root;
    const raw = await client.acquireConnection();
    const connection = isMysql(root) ? new MysqlConnection(raw) : new PgConnection(raw);
    function release(): Promise<unknown> {
      if (connection.isDestroyed) raw.__knex__disposed ??= 'koa-ambient has closed the connection';
      return client.releaseConnection(raw);
    }
    return { connection, raw, release };
  },
  async transact(root, { level, work, options, loan }) {
    const { isolationLevel, accessMode } = options;
    const setMode = () => level.connection.sendChecked(`set transaction ${accessMode}`);
    // For MySQL, Knex leaves out the comma between an isolation level and `READ ONLY`.
    if (accessMode && isMysql(root)) await setMode();
    // For PostgreSQL, it never says `READ WRITE`, although the server's default may be read-only.
    const needsMode = accessMode === 'read write' && !isMysql(root);
    const workInMode: Work<Knex> = needsMode ? (tx) => setMode().then(() => work(tx)) : work;

    const settings = { isolationLevel, readOnly: isReadOnly(options) && !isMysql(root) };
    await runLevel(level, loan.raw, workInMode, (run, config) =>
      root.transaction(run, Object.assign(settings, config)),
    );
  },
  defaultIsolation: (root) => (isMysql(root) ? 'repeatable read' : undefined),
  savepoint: (level, work) => (level.parent as KnexLevel).runChild!(level, work),
  rootMember(root, name, database): Transact | undefined {
    if (name !== 'transaction') return undefined;
    // Without a callback, no code is inside the transaction, so `db` has nothing to join.
    return (container, config) =>
      typeof container === 'function'
        ? runKnexTransaction(enterRun(database), container, config)
        : root.transaction(container, config);
  },
};

function isMysql({ client }: Knex): boolean {
  return client.driverName === 'mysql2';
}

/** Runs a transaction or a savepoint of Knex's own, on `raw` with our guards. */
function runLevel(level: KnexLevel, raw: Connection, work: Work<Knex>, transact: Transact) {
  const { connection } = level;

  async function workAndCheck(tx: Knex): Promise<void> {
    try {
      await work(tx);
    } finally {
      // After Knex's `timeout()`, the statement is still running, and the server has said nothing.
      if (raw.__knex__disposed) connection.destroy('connection', raw.__knex__disposed);
    }
  }

  function start(tx: Knex): Promise<void> | undefined {
    // Knex calls back even if `begin` or `savepoint` has failed.
    if (tx.isCompleted()) return undefined;
    const ownTransaction = tx.context.transaction.bind(tx.context);
    const runChild = (child: KnexLevel, childWork: Work<Knex>): Promise<unknown> =>
      runLevel(child, raw, childWork, ownTransaction);
    const transaction: Transact = (container, config) =>
      runKnexTransaction(enterSavepoint(level), container, config);
    level.runChild = runChild;
    tx.context.transaction = transaction;
    guardClient(tx, level);
    return level.run(workAndCheck, tx);
  }

  // Without `doNotRejectOnRollback: false`, Knex reports some rollbacks as a success.
  return transact(start, { connection: connection.clientFor(level), doNotRejectOnRollback: false });
}
