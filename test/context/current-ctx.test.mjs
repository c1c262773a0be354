import { AsyncLocalStorage, createHook } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { currentCtx, detach, onEnd, tryCurrentCtx } from 'koa-ambient';
import mount from 'koa-mount';
import PQueue from 'p-queue';
import {
  afterTest,
  connect,
  createApp,
  during,
  gate,
  send,
  serve,
  serveWith,
  until,
} from '../support/http.mjs';

/** Loads the package a second time, as a second installed copy would be. */
describe('currentCtx()', () => {
  it('throws outside a request, with the causes and fixes', () => {
    expect(tryCurrentCtx()).to.equal(undefined);
    expect(currentCtx)
      .to.throw(/extend\(app\)[^]*runInCtx[^]*AsyncLocalStorage\.bind[^]*tryCurrentCtx/)
      .with.property('code', 'ERR_NO_CTX');
  });

  it('is the very ctx of each of many parallel requests', async () => {
    const all = gate();
    let arrived = 0;
    const server = await serveWith(async (ctx) => {
      arrived++;
      if (arrived === 30) all.open();
      await all;
      await sleep(ctx.query.n % 5);
      ctx.body = `${currentCtx() === ctx} ${currentCtx().query.n}`;
    });
    const check = async (_, n) => {
      expect((await send(server, { path: `/?n=${n}` })).text).to.equal(`true ${n}`);
    };
    await Promise.all(Array.from({ length: 30 }, check));
  });

  it('holds in a mounted app', async () => {
    const inner = new Koa().use((ctx) => {
      ctx.body = [currentCtx() === ctx];
    });
    const server = await serveWith(mount('/in', inner));
    expect((await send(server, { path: '/in' })).text).to.equal('[true]');
  });

  it('holds in a streamed body that waits for a slow client', async () => {
    const seen = new Set();
    const server = await serveWith((ctx) => {
      let chunks = 64;
      ctx.body = new Readable({
        read() {
          seen.add(tryCurrentCtx() === ctx);
          const chunk = chunks > 0 ? Buffer.alloc(256 * 1024) : null;
          chunks--;
          this.push(chunk);
        },
      });
    });
    expect((await send(server)).bytes).to.have.length(16 * 1024 * 1024);
    expect([...seen]).to.eql([true]);
  });

  it("holds in app.on('error')", async () => {
    let held;
    const server = await serveWith((ctx) => ctx.throw(500));
    server.app.on('error', (_, ctx) => {
      held = tryCurrentCtx() === ctx;
    });
    await send(server);
    expect(held).to.equal(true);
  });

  for (const [how, proceed, events] of [
    [
      'sends its body late',
      (client) => client.write('ab'),
      ['req data', 'req end', 'req close', 'res finish', 'res close'],
    ],
    ['disconnects', (client) => client.destroy(), ['req aborted', 'req close', 'res close']],
  ]) {
    it(`holds in listeners on req and res when the client ${how}`, async () => {
      const held = [];
      const server = await serveWith(async (ctx) => {
        for (const name of events) {
          const [emitter, event] = name.split(' ');
          ctx[emitter].on(event, () => held.push(tryCurrentCtx() === ctx));
        }
        proceed(client);
        await new Promise((resolve) => ctx.req.on('close', resolve));
      });
      const client = connect(server, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n');
      await until(() => held.length === events.length);
      expect(held).to.not.include(false);
    });
  }

  it("is the inner app's in listeners, where one app hands a request to another", async () => {
    const held = gate();
    const inner = createApp().use((ctx) => {
      ctx.res.on('close', () => held.open(currentCtx() === ctx));
    });
    const outerEnded = gate();
    const server = await serveWith((ctx) => {
      onEnd(outerEnded.open);
      return inner.callback()(ctx.req, ctx.res);
    });
    await send(server);
    expect([await held, (await outerEnded).aborted]).to.eql([true, false]);
  });

  it("works beside Koa's asyncLocalStorage option", async () => {
    const read = (ctx) => [currentCtx() === ctx, ctx.app.currentContext === ctx];
    expect(await during(read, { settings: { asyncLocalStorage: true } })).to.eql([true, true]);
  });

  it('reaches each task of a shared one-slot queue through AsyncLocalStorage.bind', async () => {
    const queue = new PQueue({ concurrency: 1, autoStart: false });
    const server = await serveWith(async (ctx) => {
      const task = queue.add(AsyncLocalStorage.bind(() => currentCtx().path));
      if (queue.size === 3) queue.start();
      ctx.body = await task;
    });
    const paths = ['/a', '/b', '/c'];
    const responses = await Promise.all(paths.map((path) => send(server, { path })));
    expect(responses.map(({ text }) => text)).to.eql(paths);
  });

  it('costs a request no promise and no listener', async () => {
    const count = async (app) => {
      let promises = 0;
      let listeners;
      app.use((ctx) => {
        const emitters = [ctx.req, ctx.res, ctx.socket];
        listeners = emitters.flatMap((it) => it.eventNames().flatMap((name) => it.listeners(name)));
      });
      const hook = createHook({
        init: (_, type) => {
          if (type === 'PROMISE') promises++;
        },
      });
      const server = await serve(app);
      const closed = gate();
      server.prependListener('request', (_, res) => {
        hook.enable();
        res.on('close', () => {
          hook.disable();
          closed.open();
        });
      });
      connect(server);
      await closed;
      return { promises, listeners: listeners.length };
    };
    expect(await count(createApp())).to.eql(await count(new Koa()));
  });
});

describe('detach()', () => {
  it('runs fn with no context, and gives its result', async () => {
    const seen = await during(async (ctx) => [
      await detach(() => sleep(1).then(tryCurrentCtx)),
      currentCtx() === ctx,
    ]);
    expect([...seen, detach(() => 1)]).to.eql([undefined, true, 1]);
  });

  for (const asyncLocalStorage of [false, true]) {
    it(`keeps a long timer from holding the request (asyncLocalStorage: ${asyncLocalStorage})`, async () => {
      const requests = {};
      const idle = () => {};
      const startTimer = () => {
        const timer = setTimeout(idle, 3_600_000);
        afterTest(() => clearTimeout(timer));
      };
      const handle = (ctx) => {
        requests[ctx.path] = new WeakRef(ctx);
        if (ctx.path === '/detached') detach(startTimer);
        if (ctx.path === '/held') startTimer();
      };
      const server = await serveWith(handle, { asyncLocalStorage });
      for (const path of ['/held', '/detached']) await send(server, { path });
      await until(() => {
        globalThis.gc();
        return !requests['/detached'].deref();
      });
      expect(requests['/held'].deref()).to.not.equal(undefined);
    });
  }
});
