import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import express from 'express';
import { drain, onEnd, perRequest } from 'koa-ambient';
import { recipe } from '../support/docs.mjs';
import {
  connect,
  createApp,
  gate,
  isPending,
  send,
  serve,
  severalTurns,
  until,
} from '../support/http.mjs';
import { boom, HUGE } from '../support/outcome.mjs';
import { tempFolder } from '../support/system.mjs';

describe('the recipe for Express middleware', () => {
  let log;
  beforeEach(() => {
    log = [];
  });
  const connection = perRequest(() => 'used', { dispose: () => log.push('released') });
  const use = () => log.push(connection.get());

  function answerAtRoot(ctx) {
    if (ctx.path === '/') ctx.body = 'koa';
  }

  async function behind(handler, downstream = answerAtRoot) {
    const { fromExpress } = await recipe('express');
    const outcomes = [];
    const app = createApp({ proxy: true }, { trustProxy: 'loopback' }).use((_, next) => {
      onEnd((outcome) => outcomes.push(outcome));
      return next();
    });
    const server = await serve(app.use(fromExpress(handler)).use(downstream));
    const get = (path) => send(server, { path }).then(({ status, text }) => `${status} ${text}`);
    return { app, outcomes, server, get };
  }

  function staticFiles() {
    const folder = tempFolder();
    writeFileSync(join(folder, 'a.txt'), 'file');
    writeFileSync(join(folder, 'huge'), HUGE);
    return express.static(folder);
  }

  it('ends a request that it answers, passes on or fails', async () => {
    const { app, outcomes, get } = await behind((req, res, next) => {
      if (req.url === '/throw') throw boom;
      if (req.url === '/reject') return Promise.reject(boom);
      if (req.url === '/answer') setTimeout(() => res.end('express'), 5);
      else next(req.url === '/fail' ? boom : undefined);
    });
    const answers = [];
    for (const path of ['/answer', '/', '/none', '/fail', '/throw', '/reject']) {
      answers.push(await get(path));
    }
    await drain({ app });
    const failed = Array(3).fill('500 Internal Server Error');
    expect(answers).to.eql(['200 express', '200 koa', '404 Not Found', ...failed]);
    expect(outcomes.map(({ error }) => error === boom).join()).to.equal(
      'false,false,false,true,true,true',
    );
  });

  it('gives express.static and res.json the status that Express would', async () => {
    const routes = express().use(staticFiles());
    routes
      .get('/json', (req, res) => res.json([1]))
      .get('/gone', (req, res) => res.status(404).json([]));
    const { app, get } = await behind(routes);
    const answers = await Promise.all(['/a.txt', '/json', '/gone', '/', '/none'].map(get));
    expect(answers).to.eql(['200 file', '200 [1]', '404 []', '200 koa', '404 Not Found']);
    await drain({ app });
  });

  it('ends a request whose client leaves before or during a file', async () => {
    const files = staticFiles();
    for (const isBefore of [true, false]) {
      const { app, outcomes, server } = await behind(async (req, res, next) => {
        if (isBefore) {
          client.destroy();
          await once(res, 'close');
        }
        files(req, res, next);
      });
      const client = connect(server, 'GET /huge HTTP/1.1\r\nHost: a\r\n\r\n');
      client.once('data', () => client.destroy());
      await until(() => outcomes.length === 1);
      await drain({ app });
      expect(outcomes[0].aborted).to.equal(true);
    }
  });

  for (const [what, finish, errors] of [
    ['answers', (res) => res.end(), []],
    ['fails', (_, next) => next(boom), [boom]],
    ['passes on', (_, next) => next(), []],
  ]) {
    it(`keeps the values after a disconnect for middleware that still runs, and then ${what}`, async () => {
      const [left, resumed] = [gate(), gate()];
      const { app, server } = await behind((req, res, next) => {
        res.on('close', left.open);
        client.destroy();
        use();
        resumed.then(() => {
          use();
          finish(res, next);
        });
      });
      const client = connect(server);
      await left;
      expect(await isPending(drain({ app }))).to.equal(true);
      resumed.open();
      await drain({ app });
      expect([log, app.errors]).to.eql([['used', 'used', 'released'], errors]);
    });
  }

  it('waits for async middleware that goes on after its answer, and reports its failure', async () => {
    const resumed = gate();
    const { app, get } = await behind(async (req, res) => {
      res.end('early');
      await resumed.then(use);
      throw boom;
    });
    expect(await get('/')).to.equal('200 early');
    expect(await isPending(drain({ app }))).to.equal(true);
    resumed.open();
    await drain({ app });
    expect([log, app.errors]).to.eql([['used', 'released'], [boom]]);
  });

  it('keeps the values after a disconnect for the Koa handler that follows it', async () => {
    const left = gate();
    const { app, server } = await behind(
      (req, res, next) => next(),
      async (ctx) => {
        client.destroy();
        await once(ctx.res, 'close');
        left.open();
        await severalTurns().then(use);
      },
    );
    const client = connect(server);
    await left;
    await drain({ app });
    expect(log).to.eql(['used', 'released']);
  });
});
