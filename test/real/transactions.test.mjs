// The blocks that build on the one for pg. orms.test.mjs runs the contract.
import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { drain, tryCurrentCtx, withState } from 'koa-ambient';
import { codeOf, fail, job } from '../support/contract.mjs';
import {
  codeBlocks,
  compile,
  DATABASES,
  pasteBlocks,
  recipe,
  transpile,
} from '../support/docs.mjs';
import {
  collectConsoleErrors,
  connect,
  gate,
  hurry,
  rejection,
  send,
  serve,
  until,
} from '../support/http.mjs';
import { dropConnections, endAfterTest, useOwnPostgres } from '../support/postgres.mjs';
import { run } from '../support/system.mjs';

const blockOf = (heading, language) =>
  codeBlocks('docs/transactions.md').find(
    (it) => it.heading === heading && it.language === language,
  ).code;

function applyDiff(code, heading) {
  return blockOf(heading, 'diff')
    .split('@@\n')
    .reduce((code, hunk) => {
      const side = (dropped) => hunk.replace(dropped, '').replace(/^./gm, '');
      const [before, after] = [side(/^\+.*\n/gm), side(/^-.*\n/gm)];
      expect(code.split(before), before).to.have.length(2);
      return code.replace(before, () => after);
    }, code);
}

describe('on PostgreSQL, with the block for pg,', () => {
  let admin, folder, pool, query, database;

  beforeEach(async () => {
    admin = await useOwnPostgres();
    await admin.query(`create table orders (account int, item text unique deferrable initially deferred, tenant text);
      create table accounts (id int, name text); insert into accounts values (7, 'ann')`);
    folder = pasteBlocks();
  });

  /** Imports the block, with the changes under these headings. */
  async function load(...headings) {
    const code = headings.reduce(applyDiff, DATABASES[0].code);
    writeFileSync(join(folder, 'database.ts'), code);
    writeFileSync(join(folder, 'database.js'), transpile(code));
    const block = await recipe('database', {}, folder);
    ({ pool, query, database } = block);
    endAfterTest(pool);
    return block;
  }

  const add = (item) => query('insert into orders (item) values ($1)', [item]);
  const items = async () =>
    (await admin.query('select item from orders order by 1')).rows.map(({ item }) => item);

  it('inTransaction commits and rolls back', async () => {
    const { inTransaction } = await load();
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

  it('a value that queries needs no second connection', async () => {
    await load();
    pool.options.max = 1;
    const { addOrder } = await recipe('account', {}, folder);
    await job(() => Promise.all([addOrder('x'), addOrder('y')]), { user: 'ann' });
    expect(await rejection(job(() => addOrder('z'), { user: 'b' }))).to.include({ status: 403 });
    expect(await items()).to.eql(['x', 'y']);
  });

  describe('a transaction for each request', () => {
    async function start() {
      await load();
      const { app } = await recipe('app', {}, folder);
      const { ignoreHangUps } = await recipe('service', {}, folder);
      const arrived = gate();
      app.silent = true;
      app.use(ignoreHangUps).use(async (ctx) => {
        await add(ctx.path);
        if (ctx.path === '/twice') await add(ctx.path);
        if (ctx.path === '/leave') await sleep(60_000, arrived.open(), { signal: ctx.signal });
        ctx.assert(ctx.path !== '/fail', 409);
        ctx.status = 201;
      });
      return { app, arrived, server: await serve(app) };
    }

    it('keeps nothing after a throw, a failed commit or an ignored hang-up', async () => {
      const { app, arrived, server } = await start();
      const statuses = [];
      for (const path of ['/ok', '/fail', '/twice'])
        statuses.push((await send(server, { path })).status);
      const client = connect(server, 'GET /leave HTTP/1.1\r\nHost: a\r\n\r\n');
      await arrived.then(() => client.destroy());
      await drain({ app });
      expect([statuses, await items()]).to.eql([[201, 409, 500], ['/ok']]);
    });

    it('commits half, as the docs warn, where errors are caught inside it', async () => {
      const { app } = await start();
      app.middleware.unshift(...app.middleware.splice(1, 1));
      expect((await send(await serve(app), { path: '/fail' })).status).to.equal(409);
      expect(await items()).to.eql(['/fail']);
    });
  });

  it('row-level security shows each tenant its own rows, also together with retries', async () => {
    const tenants = [...Array.from({ length: 199 }, (_, n) => `t${n}`), "'; reset all; --"];
    await admin.query('insert into orders (tenant) select unnest($1::text[])', [tenants]);
    await admin.query(`${blockOf('Row-level security', 'sql')}
      create role app login; grant all on orders to app`);
    process.env.PGUSER = 'app';
    await load('Row-level security', 'Retrying');
    expect(compile(folder, { module: 'nodenext', skipLibCheck: true })).to.equal('');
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

  it('a serialization failure is retried, five times at most, and nothing else is', async () => {
    await load('Retrying');
    const [bothRead, mails] = [gate(), []];
    let tries = 0;
    const addNext = async () => {
      const { rowCount } = await query('select from orders');
      if (++tries === 2) bothRead.open();
      await bothRead;
      await query('insert into orders (account) values ($1)', [rowCount]);
      database.afterCommit(() => mails.push(rowCount));
    };
    const serially = (work) => job(() => database.run(work, { serializable: true }));
    await Promise.all([serially(addNext), serially(() => database.run(addNext))]);
    expect(mails).to.eql([0, 1]);
    expect(tries).to.be.above(2);

    for (const [code, count] of [
      ['40001', 5],
      ['23505', 1],
    ]) {
      tries = 0;
      const failing = () => ++tries && query(`do $$ begin raise sqlstate '${code}'; end $$`);
      expect([(await rejection(serially(failing))).code, tries]).to.eql([code, count]);
    }
  });

  it('the tests of a repository and a route pass, and leave no row', async () => {
    const route = `import { addOrder } from './account.js';
      import { pool } from './database.js';
      pool.options.allowExitOnIdle = true;
      app.use(async (ctx) => {
        ctx.state.user = 'ann';
        await addOrder(ctx.query.item);
        ctx.status = 201;
      });`;
    appendFileSync(join(folder, 'app.js'), route);
    const args = ['--test', '--test-reporter=tap', join(folder, 'orders.test.js')];
    expect(run(process.execPath, args)).to.match(/^# pass 2$/m);
    expect(await items()).to.eql([]);
  });

  it("a request does not inherit its client's transaction", async () => {
    await load();
    const { app } = await recipe('app', {}, folder);
    app.use(async (ctx) => (ctx.body = (await query('select item from orders')).rows));
    const work = () => add('a').then(async () => (await send(await serve(app))).text);
    expect(await job(() => database.run(work))).to.equal('[]');
  });

  it('endTimeout destroys the connection of stuck code, and no other', async () => {
    await load();
    hurry(30_000, 50);
    const { app, connection } = await recipe('connection', {}, folder);
    app.silent = true;
    app.use(async (ctx) => {
      const client = await connection.get();
      if (ctx.path === '/stuck') await (ctx.res.end(), client.query('select pg_sleep(60)'));
    });
    const server = await serve(app);
    const counts = [];
    for (const path of ['/', '/stuck', '/']) {
      await send(server, { path });
      await drain({ app });
      counts.push([pool.totalCount, pool.idleCount].join());
    }
    expect(counts).to.eql(['1,1', '0,0', '1,1']);
  });
});
