// A transaction around every request. The docs advise against it, but programs that use it must work.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import express from 'express';
import { drain, waitUntil } from 'koa-ambient';
import { pasteBlocks, recipe } from '../support/docs.mjs';
import { beforeAll, connect, createApp, gate, replace, send, serve } from '../support/http.mjs';
import { loadPgBlock } from '../support/pg-block.mjs';
import { useOwnPostgres } from '../support/postgres.mjs';

describe('a transaction for each request, on PostgreSQL,', () => {
  let admin, folder, query, database;

  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query('create table orders (item text unique deferrable initially deferred)');
    folder = pasteBlocks();
    ({ query, database } = await loadPgBlock(folder));
  });
  beforeEach(() => admin.query('truncate orders'));

  const add = (item) => query('insert into orders (item) values ($1)', [item]);
  const inTransaction = (ctx, next) => database.run(next);

  async function items() {
    const { rows } = await admin.query('select item from orders order by 1');
    return rows.map(({ item }) => item);
  }

  async function answerErrors(ctx, next) {
    try {
      await next();
    } catch (error) {
      if (ctx.headerSent) throw error;
      ctx.status = error.status ?? 500;
      ctx.body = { error: error.expose ? error.message : 'Failed' };
      ctx.app.emit('error', error, ctx);
    }
  }

  async function start(...middleware) {
    const app = createApp({}, { endTimeout: 5_000 });
    for (const each of middleware) app.use(each);
    return { app, server: await serve(app) };
  }

  async function orderRoute(ctx) {
    await add(ctx.path);
    if (ctx.path === '/twice') await add(ctx.path);
    ctx.assert(ctx.path !== '/fail', 409);
    ctx.status = 201;
  }

  it('keeps nothing after a throw, a failed commit or an aborted wait', async () => {
    const arrived = gate();
    async function route(ctx) {
      await orderRoute(ctx);
      if (ctx.path !== '/leave') return;
      arrived.open();
      await sleep(60_000, undefined, { signal: ctx.signal });
    }
    const { app, server } = await start(answerErrors, inTransaction, route);
    const statuses = [];
    for (const path of ['/ok', '/fail', '/twice']) {
      statuses.push((await send(server, { path })).status);
    }
    const client = connect(server, 'GET /leave HTTP/1.1\r\nHost: a\r\n\r\n');
    await arrived;
    client.destroy();
    await drain({ app });
    expect([statuses, await items()]).to.eql([[201, 409, 500], ['/ok']]);
  });

  describe('as the docs warn,', () => {
    it('commits half where errors are caught inside it', async () => {
      const { server } = await start(inTransaction, answerErrors, orderRoute);
      expect((await send(server, { path: '/fail' })).status).to.equal(409);
      expect(await items()).to.eql(['/fail']);
    });

    it('commits a handler that sets an error status', async () => {
      const { server } = await start(inTransaction, async (ctx) => {
        await add('invalid');
        ctx.status = 422;
      });
      expect((await send(server)).status).to.equal(422);
      expect(await items()).to.eql(['invalid']);
    });

    it('lets an Express route answer 201 before the commit fails', async () => {
      const { fromExpress } = await recipe('express', {}, folder);
      const routes = express().use(async (req, res) => {
        await add('twice');
        await add('twice');
        res.sendStatus(201);
      });
      const { app, server } = await start(inTransaction, fromExpress(routes));
      expect((await send(server)).status).to.equal(201);
      await drain({ app });
      expect([app.errors.map(({ code }) => code), await items()]).to.eql([['23505'], []]);
    });

    it('fails background work that queries after the commit', async () => {
      const answered = gate();
      const { app, server } = await start(inTransaction, (ctx) => {
        waitUntil(answered.then(() => add('receipt')));
        ctx.status = 201;
      });
      await send(server);
      answered.open();
      await drain({ app });
      expect(app.errors.map(({ code }) => code)).to.eql(['ERR_TRANSACTION_ENDED']);
    });

    it('keeps the DataLoader recipe from batching', async () => {
      const batches = [];
      replace(globalThis, 'findNotes', async (tenant, ids) => {
        batches.push(ids);
        return ids.map(String);
      });
      const { findNote } = await recipe('loader', {}, folder);
      const { server } = await start(inTransaction, async (ctx) => {
        ctx.body = await Promise.all([findNote(1), findNote(2)]);
      });
      await send(server);
      expect(batches).to.eql([[1], [2]]);
    });
  });
});
