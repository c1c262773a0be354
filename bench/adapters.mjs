// A transaction with one insert, through each set-up of docs/drivers.md and through the ORM alone.
// It starts a PostgreSQL server of its own.
import assert from 'node:assert';
import { runInCtx } from 'koa-ambient';
import { loadBlock, POSTGRES_BLOCKS } from '../test/drivers/orms/blocks.mjs';
import { DATABASES } from '../test/support/docs.mjs';
import { mochaHooks } from '../test/support/http.mjs';
import { useOwnPostgres } from '../test/support/postgres.mjs';
import { alternate, COMPARISON, printComparison, printHeading } from './stats.mjs';

const WARM_UP_ROUNDS = 200;
const ROUNDS = 301;
const TRANSACTIONS_PER_CALLER = 5;
const TARGET = 0.95;

/** Ten callers fill a default pool. Without the wait for the disk, our share is at its largest. */
const LOADS = {
  '10 callers': { callers: 10, synchronousCommit: 'on' },
  'one caller': { callers: 1, synchronousCommit: 'on' },
  'one caller, no wait for the disk': { callers: 1, synchronousCommit: 'off' },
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
};

export default async function benchAdapters(...names) {
  try {
    const admin = await useOwnPostgres({ fsync: true });
    await admin.query('create table items (n int primary key)');
    printHeading(...COMPARISON);
    for (const name of names.length > 0 ? names : POSTGRES_BLOCKS) await compare(name, admin);
  } finally {
    await mochaHooks.afterEach(); // closes the pools, and stops the server
  }
}

async function compare(name, admin) {
  await admin.query('truncate items');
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

  for (const [load, { callers, synchronousCommit }] of Object.entries(LOADS)) {
    await admin.query(`alter system set synchronous_commit = ${synchronousCommit}`);
    await admin.query('select pg_reload_conf()');
    const measure = (side) => runInCtx({}, () => microsecondsEach(contenders[side], callers));
    await alternate(WARM_UP_ROUNDS, ['peer', 'ours'], measure);
    const { peer, ours } = await alternate(ROUNDS, ['peer', 'ours'], measure);
    const row = { work: `${name}, ${load}`, peerName: 'its own transaction', target: TARGET };
    printComparison(row, peer, ours);
  }
  assert.equal((await admin.query('select from items')).rowCount, count);
}

/** The peer has a pool of its own, because an adapter changes the pool that it is given. */
function loadWithoutAdapter(name) {
  const { code } = DATABASES.find(({ heading }) => heading === name);
  const adapterCall = /database = transactional\(\w+\((.*)\)\);\n.*/;
  return loadBlock(name, [], { code: code.replace(adapterCall, '[instance] = [$1];') });
}
