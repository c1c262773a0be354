// The examples of docs/transactions.md, on the block for pg. orms.test.mjs runs the contract.
import { once } from 'node:events';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip, gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { drain, perRequest, tryCurrentCtx, withState } from 'koa-ambient';
import compress from 'koa-compress';
import { codeOf, fail, job } from '../support/contract.mjs';
import { compile, pasteBlocks, recipe } from '../support/docs.mjs';
import {
  beforeAll,
  captureTimers,
  collectConsoleErrors,
  createApp,
  gate,
  rejection,
  replace,
  send,
  serve,
  serveWith,
  until,
} from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';
import { guideBlock, loadPgBlock } from '../support/pg-block.mjs';
import { dropConnections, useOwnPostgres } from '../support/postgres.mjs';
import { run } from '../support/system.mjs';

describe('on PostgreSQL, with the block for pg,', () => {
  let admin, folder, pool, query, database;

  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query('create role app login');
  });

  beforeEach(async () => {
    await admin.query(`drop table if exists orders, accounts;
      create table orders (
        id serial primary key, account int, item text unique deferrable initially deferred, tenant text
      );
      create table accounts (id int, name text);
      insert into accounts values (7, 'ann')`);
    folder = pasteBlocks();
  });

  async function load(code) {
    const block = await loadPgBlock(folder, code);
    ({ pool, query, database } = block);
    return block;
  }

  async function loadWithRowSecurity(code = guideBlock('Row-level security')) {
    await admin.query(`${guideBlock('Row-level security', 'sql')} grant all on orders to app`);
    replace(process.env, 'PGUSER', 'app');
    await load(code);
  }

  function expectTypedOptions() {
    const use = `import { database } from './database.js';
      database.run(() => 1, { serializable: true });
      // @ts-expect-error no such option
      database.run(() => 1, { unknown: true });`;
    writeFileSync(join(folder, 'use.ts'), use);
    expect(compile(folder, { module: 'nodenext', skipLibCheck: true })).to.equal('');
  }

  const add = (item) => query('insert into orders (item) values ($1)', [item]);

  async function items() {
    const { rows } = await admin.query('select item from orders order by 1');
    return rows.map(({ item }) => item);
  }

  it('a destructured run commits and rolls back', async () => {
    const { run: inTransaction } = (await load()).database;
    await job(() => inTransaction(() => add('a').then(() => inTransaction(() => add('b')))));
    await rejection(job(() => inTransaction(() => add('c').then(fail))));
    expect(await items()).to.eql(['a', 'b']);
  });

  it('no notice is logged under the user whose request opened or replaced the connection', async () => {
    await load();
    collectConsoleErrors();
    pool.options.max = 1;
    const users = [];
    pool.on('connect', (client) =>
      client.on('notice', () => users.push(tryCurrentCtx()?.state.user)),
    );
    const notice = () => query("do $$ begin raise notice 'hello'; end $$");
    await job(notice, { user: 'a' });
    await dropConnections(admin);
    await until(() => pool.totalCount === 0);

    let waiting;
    const replaced = async () => {
      await notice();
      waiting = job(notice, { user: 'c' });
      await dropConnections(admin).then(fail);
    };
    await rejection(job(() => database.run(replaced), { user: 'b' }));
    await waiting;
    expect(users).to.eql([undefined, undefined, undefined]);
  });

  it('the first example answers 201 and sends a receipt only after a commit', async () => {
    await load();
    const receipts = [];
    async function reserveStock(item) {
      await add(`reserved ${item}`);
      if (item === 'sold-out') throw boom;
    }
    async function sendReceipt(item) {
      const { rows } = await query('select item from orders where item = $1', [item]);
      receipts.push(...rows);
    }
    const { postOrder } = await recipe('checkout', { reserveStock, sendReceipt }, folder);
    const server = await serveWith(postOrder);
    const answers = [];
    // The second order for tea fails at the commit.
    for (const item of ['tea', 'sold-out', 'tea']) {
      const { status, text } = await send(server, { path: `/?item=${item}` });
      answers.push(status === 201 ? text : status);
    }
    await drain({ app: server.app });
    expect(answers).to.eql(['{"id":1}', 500, 500]);
    expect([await items(), receipts]).to.eql([['reserved tea', 'tea'], [{ item: 'tea' }]]);
  });

  it('the background work may query, and only outside() does so after a rollback', async () => {
    await load();
    const code = guideBlock('Start background work', 'ts');
    const example = `export async function example() {
      ${code.replace(/^(import|declare) .*\n/gm, '')}
    }`;
    const imports = code.match(/^import .*\n/gm).join('');
    writeFileSync(join(folder, 'background.js'), imports + example);
    let attempts = 0;
    let settled;
    async function recordAttempt() {
      await settled;
      attempts++;
      await add(`attempt ${attempts}`);
    }
    const declared = { recordAttempt, sendReceipt: () => add('receipt') };
    const background = await recipe('background', declared, folder);
    const server = await serveWith(async (ctx) => {
      settled = gate();
      await background.example().finally(settled.open);
      ctx.status = 201;
    });
    // The second order for tea fails at the commit.
    for (const status of [201, 500]) {
      expect((await send(server)).status).to.equal(status);
      await drain({ app: server.app });
    }
    expect(server.app.errors.map(({ code }) => code)).to.eql(['23505']);
    expect(await items()).to.eql(['attempt 1', 'attempt 2', 'receipt', 'tea']);
  });

  it('a value that queries needs no second connection', async () => {
    await load();
    pool.options.max = 1;
    const account = perRequest(async (ctx) => {
      const { rows } = await query('select id from accounts where name = $1', [ctx.state.user]);
      return rows[0] ?? ctx.throw(403);
    });
    const addOrder = (item) => database.run(() => account.get().then(() => add(item)));
    await job(() => Promise.all([addOrder('x'), addOrder('y')]), { user: 'ann' });
    expect(await rejection(job(() => addOrder('z'), { user: 'b' }))).to.include({ status: 403 });
    expect(await items()).to.eql(['x', 'y']);
  });

  it('row-level security shows each tenant its own rows, also together with retries', async () => {
    const tenants = [...Array.from({ length: 199 }, (_, n) => `t${n}`), "'; reset all; --"];
    await admin.query('insert into orders (tenant) select unnest($1::text[])', [tenants]);
    await loadWithRowSecurity(guideBlock('Row-level security'));
    expectTypedOptions();
    pool.options.max = 2;

    const visible = async () =>
      (await query('select tenant from orders')).rows.map((it) => it.tenant);
    const as = (tenant, fn) => withState({ tenant }, fn);
    await job(async () => {
      const seen = await Promise.all(tenants.map((it) => as(it, () => database.run(visible))));
      expect(seen).to.eql(tenants.map((it) => [it]));
      expect(await as('t1', visible)).to.eql([]);
      const fanOut = () => as('t1', () => database.run(() => as('t2', visible)));
      expect(await codeOf(fanOut)).to.equal('ERR_TRANSACTION_KEY');
    });
  }).timeout(300_000);

  it('row-level security refuses a role that would see the rows of every tenant', async () => {
    await admin.query('alter role app bypassrls');
    await loadWithRowSecurity();
    const read = () => database.run(() => query('select tenant from orders'));
    const [{ reason }] = await Promise.allSettled([job(read, { tenant: 'a' })]);
    await admin.query('alter role app nobypassrls');
    expect(reason.message).to.include('ignores row-level security');
  });

  it('each tenant has its own database, and an unknown tenant has none', async () => {
    for (const name of ['north', 'south']) await admin.query(`create database ${name}`);
    const { pools } = await load(guideBlock('A database for each tenant'));
    expectTypedOptions();
    for (const each of Object.values(pools)) await each.query('create table orders (item text)');

    async function order(item) {
      await add(item);
      await rejection(database.savepoint(() => add('undone').then(fail)));
      if (item === 'failing') throw boom;
    }
    const orders = ['north', 'south'].flatMap((tenant) =>
      [tenant, 'failing'].map((item) => job(() => database.run(() => order(item)), { tenant })),
    );
    await Promise.allSettled(orders);
    for (const tenant of ['north', 'south']) {
      expect((await pools[tenant].query('table orders')).rows).to.eql([{ item: tenant }]);
      expect((await job(() => query('table orders'), { tenant })).rows).to.eql([{ item: tenant }]);
    }

    const switchTenant = () => database.run(() => withState({ tenant: 'south' }, () => add('a')));
    const error = await rejection(job(switchTenant, { tenant: 'north' }));
    expect(error.code).to.equal('ERR_TRANSACTION_KEY');
    expect((await rejection(job(() => database.run(fail)))).message).to.equal('Unknown tenant');
  }).timeout(300_000);

  describe('a streamed export, with row-level security,', () => {
    // Each tenant has 24 MB, which is more than the sockets buffer for a client that does not read.
    const ROWS = 6000;
    const countOut = () => pool.totalCount - pool.idleCount;
    let exportOrders, exportSnapshot, response;

    beforeEach(async () => {
      await admin.query(`alter table orders drop constraint orders_item_key;
        insert into orders (tenant, item) select tenant, repeat(tenant, 4000)
        from generate_series(1, ${ROWS}), unnest(array['a', 'b']) as tenant`);
      await loadWithRowSecurity();
      ({ exportOrders } = await recipe('export-pages', {}, folder));
      ({ exportSnapshot } = await recipe('export-snapshot', {}, folder));
    });

    /** Serves the middleware in a `withState` branch for the tenant that the path names. */
    async function start(...middleware) {
      const app = createApp().use((ctx, next) => {
        response = ctx.res;
        return withState({ tenant: ctx.path.slice(1) }, next);
      });
      for (const each of middleware) app.use(each);
      return Object.assign(await serve(app), { app });
    }

    /** Gives a response that the client does not read, once the server has to wait for it. */
    async function stall(server) {
      const request = http.get({
        host: '127.0.0.1',
        port: server.address().port,
        path: '/a',
        agent: false,
      });
      const [received] = await once(request, 'response');
      await until(() => response.writableNeedDrain);
      return received;
    }

    function expectRowsOf(tenant, bytes) {
      const rows = bytes
        .toString()
        .trimEnd()
        .split('\n')
        .map((line) => JSON.parse(line));
      expect(rows).to.have.length(ROWS);
      expect(new Set(rows.map(({ id }) => id)).size).to.equal(ROWS);
      expect([...new Set(rows.map(({ item }) => item[0]))]).to.eql([tenant]);
    }

    async function expectErrors(server, codes) {
      await drain({ app: server.app });
      await until(() => countOut() === 0);
      expect([...new Set(server.app.errors.map(({ code }) => code))]).to.eql(codes);
    }

    it('is an empty 200 if the body has no transaction of its own, as the docs warn', async () => {
      async function* lines() {
        const { rows } = await query('select item from orders');
        yield* rows.map(({ item }) => item);
      }
      const server = await start((ctx) =>
        database.run(() => {
          ctx.body = Readable.from(lines());
        }),
      );
      expect(await send(server, { path: '/a' })).to.include({ status: 200, text: '' });
    });

    describe('in pages,', () => {
      it('gives each tenant its rows, and holds no connection for a slow client', async () => {
        pool.options.max = 1;
        const server = await start(exportOrders);
        const slow = await stall(server);
        expectRowsOf('b', (await send(server, { path: '/b' })).bytes);
        expectRowsOf('a', Buffer.concat(await slow.toArray()));
        await expectErrors(server, []);
      });

      it('may be started and piped inside a transaction', async () => {
        const server = await start((ctx) =>
          database.run(() => {
            exportOrders(ctx);
            ctx.body = ctx.body.pipe(createGzip());
          }),
        );
        expectRowsOf('a', gunzipSync((await send(server, { path: '/a' })).bytes));
        await expectErrors(server, []);
      });

      it('works with koa-compress inside a transaction', async () => {
        const inTransaction = (ctx, next) => database.run(next);
        const server = await start(inTransaction, compress({ filter: () => true }), exportOrders);
        const { bytes } = await send(server, {
          path: '/a',
          headers: { 'Accept-Encoding': 'gzip' },
        });
        expectRowsOf('a', gunzipSync(bytes));
        await expectErrors(server, []);
      });
    });

    describe('from one transaction,', () => {
      it('gives a slow client the rows as they were at the start', async () => {
        const server = await start(exportSnapshot);
        const slow = await stall(server);
        await admin.query('delete from orders');
        expectRowsOf('a', Buffer.concat(await slow.toArray()));
        await expectErrors(server, []);
      });

      it('gives its connection back after a client disconnect', async () => {
        const server = await start(exportSnapshot);
        const slow = await stall(server);
        expect(countOut()).to.equal(1);
        slow.destroy();
        await drain({ app: server.app });
        expect(countOut()).to.equal(0);
      });

      it('is cut off when its time runs out', async () => {
        const limit = new AbortController();
        replace(AbortSignal, 'timeout', () => limit.signal);
        const server = await start(exportSnapshot);
        const slow = await stall(server);
        limit.abort();
        await expectErrors(server, ['ABORT_ERR']);
        expect((await rejection(slow.toArray())).code).to.equal('ECONNRESET');
      });

      it('is cut off when the database fails', async () => {
        collectConsoleErrors();
        const server = await start(exportSnapshot);
        const slow = await stall(server);
        await dropConnections(admin);
        expect((await rejection(slow.toArray())).code).to.equal('ECONNRESET');
        await drain({ app: server.app });
        expect(countOut()).to.equal(0);
        expect(server.app.errors).to.not.eql([]);
      });

      /** Yields without querying, and notes whether it is still in the transaction. */
      async function* watchedChunks(isInside, atEnd = gate()) {
        const tx = database.get();
        try {
          for (let count = 0; count < 24; count++) {
            yield Buffer.alloc(1_000_000);
            isInside.push(database.get() === tx);
          }
        } finally {
          atEnd.open(database.get() === tx);
        }
      }

      it('stays in the transaction through a PassThrough body that is full', async () => {
        const isInside = [];
        let fed;
        const server = await start(async (ctx) => {
          const body = new PassThrough();
          ctx.body = body;
          fed = database.run(() => pipeline(Readable.from(watchedChunks(isInside)), body));
          await until(() => body.writableNeedDrain);
        });
        await (await stall(server)).toArray();
        await fed;
        expect(isInside).to.eql(Array(24).fill(true));
      });

      it("leaves the transaction in a generator's finally after a client disconnect, as the docs warn", async () => {
        const [isInside, atEnd] = [[], gate()];
        const server = await start(async (ctx) => {
          ctx.respond = false;
          await database.run(() =>
            pipeline(Readable.from(watchedChunks(isInside, atEnd)), ctx.res),
          );
        });
        (await stall(server)).destroy();
        await drain({ app: server.app });
        expect(isInside).to.not.include(false);
        expect(await atEnd).to.equal(false);
      });
    });
  });

  it('the tests of a service function and a route pass, leave no row and close the pool', async () => {
    const usersCode = `import { pool } from './database.js';
      process.on('exit', () => console.log('pool has ended:', pool.ended));
      async function reserveStock() {}
      async function sendReceipt() {}`;
    appendFileSync(join(folder, 'checkout.js'), usersCode);
    const args = ['--test', '--test-reporter=tap', join(folder, 'checkout.test.js')];
    const output = run(process.execPath, args);
    expect(output).to.match(/^# pass 2$/m);
    expect(output).to.include('pool has ended: true');
    expect(await items()).to.eql([]);
  });

  it("a request does not inherit its client's transaction", async () => {
    await load();
    const server = await serveWith(async (ctx) => {
      const { rows } = await database.run(() => query('select item from orders'));
      ctx.body = rows;
    });
    const work = () => add('a').then(async () => (await send(server)).text);
    expect(await job(() => database.run(work))).to.equal('[]');
  });

  it('endTimeout destroys the connection of stuck code, and no other', async () => {
    await load();
    const source = readFileSync(join(folder, 'connection.js'), 'utf8');
    const timers = captureTimers(Number(/endTimeout: (\w+)/.exec(source)[1].replaceAll('_', '')));
    const { app, connection } = await recipe('connection', {}, folder);
    app.silent = true;
    app.use(async (ctx) => {
      const client = await connection.get();
      if (ctx.path !== '/stuck') return;
      ctx.res.end();
      await client.query('select pg_sleep(60)');
    });
    const server = await serve(app);
    const counts = [];
    for (const path of ['/', '/stuck', '/']) {
      const timersBefore = timers.length;
      await send(server, { path });
      if (path === '/stuck') {
        await until(() => timers.length > timersBefore);
        timers.fire();
      }
      await drain({ app });
      counts.push([pool.totalCount, pool.idleCount].join());
    }
    expect(counts).to.eql(['1,1', '0,0', '1,1']);
  });
});
