// A transaction with one insert, through each set-up of docs/drivers.md and through the ORM alone.
// It starts a PostgreSQL server and a MariaDB server of its own.
import assert from 'node:assert';
import { join } from 'node:path';
import { runInCtx } from 'koa-ambient';
import {
  loadBlock,
  MYSQL_BLOCK,
  POSTGRES_BLOCKS,
  requireDriver,
} from '../test/drivers/orms/blocks.mjs';
import { DATABASES } from '../test/support/docs.mjs';
import { afterTest, mochaHooks } from '../test/support/http.mjs';
import { useOwnMariaDb } from '../test/support/mariadb.mjs';
import { useOwnPostgres } from '../test/support/postgres.mjs';
import { startNode } from '../test/support/system.mjs';
import { alternate, COMPARISON, printComparison, printHeading } from './stats.mjs';

const WARM_UP_ROUNDS = 200;
const ROUNDS = 301;
const TRANSACTIONS_PER_CALLER = 5;
const TARGET = 0.95;
const CREATE_TABLE = 'create table items (n int primary key)';

/** Ten callers fill a default pool. Without the wait for the disk, our share is at its largest. */
const LOADS = {
  '10 callers': { callers: 10, waitsForDisk: true },
  'one caller': { callers: 1, waitsForDisk: true },
  'one caller, no wait for the disk': { callers: 1, waitsForDisk: false },
};

/** Each ORM's own transaction. `instance` is what the set-up would have given to the adapter. */
const OWN_TRANSACTIONS = {
  async pg(pool, work) {
    const client = await pool.connect();
    try {
      await client.query('begin');
      await work(client);
      await client.query('commit');
    } finally {
      client.release();
    }
  },
  Knex: (knex, work) => knex.transaction(work),
  Kysely: (kysely, work) => kysely.transaction().execute(work),
  Drizzle: (drizzle, work) => drizzle.transaction(work),
  TypeORM: (dataSource, work) => dataSource.transaction(work),
  Prisma: (prisma, work) => prisma.$transaction(work),
  MySQL: (knex, work) => knex.transaction(work),
};

export default async function benchAdapters(...names) {
  printHeading(...COMPARISON);
  for (const name of names.length > 0 ? names : [...POSTGRES_BLOCKS, MYSQL_BLOCK]) {
    try {
      const server = name === MYSQL_BLOCK ? await startMysql() : await startPostgres();
      await compare(name, name, server);
      if (name === MYSQL_BLOCK) {
        await useDelayingProxy();
        await compare(name, `${name} 1 ms away`, server);
      }
    } finally {
      await mochaHooks.afterEach(); // closes the pools, and stops the server
    }
  }
}

async function startPostgres() {
  const admin = await useOwnPostgres({ fsync: true });
  await admin.query(CREATE_TABLE);
  return {
    clear: () => admin.query('truncate items'),
    countRows: async () => (await admin.query('select from items')).rowCount,
    async setWaitForDisk(isOn) {
      await admin.query(`alter system set synchronous_commit = ${isOn}`);
      await admin.query('select pg_reload_conf()');
    },
  };
}

async function startMysql() {
  const admin = await requireDriver('mysql2/promise').createConnection(await useOwnMariaDb());
  afterTest(() => admin.end());
  await admin.query(CREATE_TABLE);
  return {
    clear: () => admin.query('truncate items'),
    countRows: async () => (await admin.query('select n from items'))[0].length,
    setWaitForDisk: (isOn) =>
      admin.query(`set global innodb_flush_log_at_trx_commit = ${Number(isOn)}`),
  };
}

/** Points `MYSQL_URL` at a proxy in front of the server. Each round trip then shows in the time. */
async function useDelayingProxy() {
  const url = new URL(process.env.MYSQL_URL);
  const proxy = startNode([join(import.meta.dirname, 'delaying-proxy.mjs'), url.port]);
  [url.port] = await proxy.line(/^\d+$/);
  process.env.MYSQL_URL = url.href;
}

async function compare(name, label, server) {
  await server.clear();
  const { database, db, orm } = await loadBlock(name);
  const plain = await loadWithoutAdapter(name);
  plain.pool?.on('error', () => {}); // the server may stop before the last connection has closed
  let count = 0;
  const contenders = {
    ours: (n) => database.run(async () => await orm.insert(db, n)),
    peer: (n) =>
      OWN_TRANSACTIONS[name](plain.instance, async (tx) => await plain.orm.insert(tx, n)),
  };

  async function callInTurn(transact) {
    for (let done = 0; done < TRANSACTIONS_PER_CALLER; done++) {
      count++;
      await transact(count);
    }
  }

  async function microsecondsEach(transact, callers) {
    const start = performance.now();
    await Promise.all(Array.from({ length: callers }, () => callInTurn(transact)));
    return ((performance.now() - start) * 1000) / (callers * TRANSACTIONS_PER_CALLER);
  }

  for (const [load, { callers, waitsForDisk }] of Object.entries(LOADS)) {
    await server.setWaitForDisk(waitsForDisk);
    const measure = (side) => runInCtx({}, () => microsecondsEach(contenders[side], callers));
    await alternate(WARM_UP_ROUNDS, ['peer', 'ours'], measure);
    const { peer, ours } = await alternate(ROUNDS, ['peer', 'ours'], measure);
    const row = { work: `${label}, ${load}`, peerName: 'its own transaction', target: TARGET };
    printComparison(row, peer, ours);
  }
  assert.equal(await server.countRows(), count);
}

/** The peer has a pool of its own, because an adapter changes the pool that it is given. */
function loadWithoutAdapter(name) {
  const { code } = DATABASES.find(({ heading }) => heading === name);
  const adapterCall = /database = transactional\(\w+\((.*)\)\);\n.*/;
  return loadBlock(name, [], { code: code.replace(adapterCall, '[instance] = [$1];') });
}
