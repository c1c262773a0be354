import { type Adapter, createDriver, type Driver } from './adapter';
import type { Loan } from './guards/connection';
import { MysqlConnection } from './guards/mysql-connection';
import type { NestingLevel, Work } from './guards/nesting-level';
import { PgConnection } from './guards/pg-connection';
import {
  type Connection,
  type Knex,
  prepareClient,
  reportErrors,
  type Transact,
} from './knex-client';
import { runKnexNested } from './knex-nested';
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
  ownOptions: ['isolationLevel'],
  prepare: (root) => prepareClient(root).pool,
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
    const { isolationLevel, accessMode, others } = options;
    // For MySQL, Knex leaves out the comma between an isolation level and `READ ONLY`.
    if (accessMode && isMysql(root)) {
      await level.connection.sendChecked(`set transaction ${accessMode}`);
    }
    const settings = { isolationLevel, readOnly: isReadOnly(options) && !isMysql(root), ...others };
    await runLevel(level, loan.raw, work, (run, config) =>
      root.transaction(run, Object.assign(settings, config)),
    );
  },
  defaultIsolation: (root) => (isMysql(root) ? 'repeatable read' : undefined),
  savepoint: (level, work) => (level.parent as KnexLevel).runChild!(level, work),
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
    const transaction: Transact = (container, config) => runKnexNested(level, container, config);
    level.runChild = runChild;
    tx.context.transaction = transaction;
    reportErrors(tx);
    return level.run(workAndCheck, tx);
  }

  // Without `doNotRejectOnRollback: false`, Knex reports some rollbacks as a success.
  return transact(start, { connection: connection.clientFor(level), doNotRejectOnRollback: false });
}
