import { getEventListeners, once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import serverlessExpress from '@codegenie/serverless-express';
import fakeTimers from '@sinonjs/fake-timers';
import { expect } from 'chai';
import { drain, onEnd, perRequest, perTenant, runInCtx, waitUntil } from 'koa-ambient';
import fromExpress from 'koa-connect';
import serverlessHttp from 'serverless-http';
import {
  captureTimers,
  collectWarnings,
  connect,
  contextOf,
  createApp,
  gate,
  isPending,
  rejection,
  send,
  serve,
  serveWith,
  severalTurns,
  until,
} from '../support/http.mjs';
import { gatewayEvent } from '../support/serverless.mjs';
import { run } from '../support/system.mjs';

describe('drain()', () => {
  for (const [what, start] of Object.entries({
    'an onEnd callback': (held) => onEnd(() => held),
    'a dispose function': (held) => perRequest(() => 1, { dispose: () => held }).get(),
    'a value whose factory is still running': (held) => {
      perRequest(() => held, { dispose() {} }).get();
    },
    'background work': waitUntil,
    'background work that an onEnd callback starts': (held) => onEnd(() => waitUntil(held)),
  })) {
    it(`waits for ${what}, of a request or a job`, async () => {
      for (const isJob of [false, true]) {
        const held = gate();
        const handle = () => {
          start(held);
        };
        const server = await serveWith(handle);
        const { app } = server;
        if (isJob) runInCtx({ app }, handle);
        else await send(server);
        const drained = drain({ app });
        expect(await isPending(drained)).to.equal(true);
        held.open();
        await drained;
      }
    });
  }

  it('waits for a handler after a client disconnect, and for background work of its error event', async () => {
    const [left, held, reported] = [gate(), gate(), gate()];
    const server = await serveWith(async (ctx) => {
      client.destroy();
      await once(ctx.res, 'close');
      left.open();
      await held;
      ctx.throw(500);
    });
    server.app.on('error', ({ status }) => {
      if (status === 500) waitUntil(reported);
    });
    const client = connect(server);
    await left;
    const drained = drain({ app: server.app });
    for (const step of [held, reported]) {
      expect(await isPending(drained)).to.equal(true);
      step.open();
    }
    await drained;
  });

  it('waits for an open response only if it has clean-up to do', async () => {
    const body = new PassThrough();
    const server = await serveWith((ctx) => {
      if (ctx.path === '/hook') onEnd(() => {});
      ctx.body = ctx.path === '/hook' ? body : new PassThrough();
      ctx.body.write('open');
    });
    await once(connect(server), 'data');
    await drain({ app: server.app });
    await once(connect(server, 'GET /hook HTTP/1.1\r\nHost: a\r\n\r\n'), 'data');
    const drained = drain({ app: server.app });
    expect(await isPending(drained)).to.equal(true);
    body.end();
    await drained;
  });

  it('waits for one app, or for the whole process', () => {
    // A process of its own, because other tests leave requests that never end.
    const script = `
      const Koa = require('koa');
      const { drain, runInCtx } = require('koa-ambient');
      const { setTimeout: sleep } = require('node:timers/promises');
      const app = new Koa();
      runInCtx({ app }, () => sleep(10).then(() => console.log('first')));
      const appDrained = drain({ app }).then(() => console.log('app'));
      runInCtx({}, () => appDrained.then(() => sleep(10)).then(() => console.log('second')));
      drain().then(() => console.log('process')).then(drain).then(() => console.log('again'));`;
    expect(run(process.execPath, ['-e', script])).to.equal('first\napp\nsecond\nprocess\nagain\n');
  });

  it('does not wait for the requests that call it, nor for a ctx that is no request', async () => {
    const both = gate();
    let arrived = 0;
    const server = await serveWith(async (ctx) => {
      onEnd(() => drain({ app: ctx.app }));
      arrived++;
      if (arrived === 2) both.open();
      await both;
      ctx.body = await drain({ app: ctx.app }).then(() => 'drained');
    });
    const before = Date.now();
    expect(contextOf(server.app, {}).startedAt).to.be.within(before, Date.now());
    const responses = await Promise.all([send(server), send(server)]);
    expect(responses.map(({ text }) => text)).to.eql(['drained', 'drained']);
    await drain({ app: server.app });
  });

  it("rejects with the signal's reason, stops nothing, and leaves no listener", async () => {
    const [app, held, controller] = [createApp(), gate(), new AbortController()];
    const { signal } = controller;
    const job = runInCtx({ app }, () => held);
    const drained = drain({ app, signal });
    expect(await isPending(drained)).to.equal(true);
    controller.abort('enough');
    expect(await rejection(drained)).to.equal('enough');
    held.open('finished');
    expect(await job).to.equal('finished');
    expect(await rejection(drain({ app, signal }))).to.equal('enough');
    expect(getEventListeners(signal, 'abort')).to.eql([]);
  });

  for (const [name, adapt] of Object.entries({
    'serverless-http': serverlessHttp,
    '@codegenie/serverless-express': (app) => serverlessExpress({ app }),
  })) {
    it(`lets a handler of ${name} resolve after background work and onEnd callbacks`, async () => {
      for (const body of ['text', Readable.from(['te', 'xt'])]) {
        const log = [];
        const app = createApp().use((ctx) => {
          onEnd(({ aborted }) => severalTurns().then(() => log.push(aborted)));
          waitUntil(severalTurns().then(() => log.push('work')));
          ctx.type = 'text';
          ctx.body = body;
        });
        const response = await adapt(app)(gatewayEvent('/'), {});
        await drain({ app });
        expect([response.body, log]).to.eql(['text', ['work', false]]);
      }
    });
  }

  it("resolves under Sinon's fake timers, as does a job with background work", async () => {
    const [app, log] = [createApp(), []];
    const clock = fakeTimers.install();
    try {
      await drain({ app });
      await runInCtx({ app }, () => waitUntil(Promise.resolve().then(() => log.push('work'))));
      await drain({ app });
    } finally {
      clock.uninstall();
    }
    expect(log).to.eql(['work']);
  });

  it('can be awaited twice at the same time by one job', async () => {
    const app = createApp();
    const drainTwice = () => Promise.all([drain({ app }), drain({ app })]);
    expect(await runInCtx({ app }, drainTwice)).to.eql([undefined, undefined]);
  });

  it("waits for a tenant's open response", async () => {
    const body = new PassThrough();
    const bootstrap = () => (ctx) => {
      ctx.body = body;
      body.write('a');
    };
    const server = await serveWith(perTenant({ key: () => 'a', bootstrap }));
    await once(connect(server), 'data');
    const drained = drain({ app: server.app });
    expect(await isPending(drained)).to.equal(true);
    body.end();
    await drained;
  });

  it('names its misuse', async () => {
    for (const [options, message] of [
      [createApp(), 'unknown option'],
      [{ app: {} }, 'Pass a Koa app'],
      [{ signal: 10_000 }, 'signal cannot be 10000. Pass an AbortSignal'],
    ]) {
      expect((await rejection(drain(options))).message).to.include(message);
    }
  });
});

describe('middleware that completes the response and never settles', () => {
  // eslint-disable-next-line no-unused-vars -- koa-connect counts the parameters
  const answer = fromExpress((req, res, next) => res.end('express'));

  // A real timer would outlive its test, and warn during another one.
  let timers;
  beforeEach(() => {
    timers = captureTimers(30_000);
  });

  it('holds no drain, if it has nothing to clean up', async () => {
    const server = await serveWith(answer);
    expect((await send(server)).text).to.equal('express');
    await drain({ app: server.app });
  });

  it('holds no drain if it answers a client that has left', async () => {
    const left = gate();
    const server = await serveWith(async (ctx) => {
      client.destroy();
      await once(ctx.res, 'close');
      left.open();
      await severalTurns();
      await answer(ctx);
    });
    const client = connect(server);
    await left;
    await drain({ app: server.app });
  });

  it('gives one warning where it holds up clean-up, which is not forced', async () => {
    const [warnings, ran] = [collectWarnings(), []];
    const app = createApp().use((_, next) => {
      onEnd(() => ran.push('hook'));
      return next();
    });
    const server = await serve(app.use(answer));
    const get = () => send(server, { path: '/a"b?token=secret' });
    await Promise.all([get(), get()]);
    await until(() => timers.length === 2);
    timers.fire();
    await get();
    timers.fire();
    expect(await isPending(drain({ app }))).to.equal(true);
    expect(warnings).to.have.length(1);
    expect(warnings[0]).to.match(/to "\/a\\"b" was .*koa-connect.*"Express middleware"/);
    expect([ran, timers[0].hasRef()]).to.eql([[], false]);
  });

  it('gives none if it settles after all', async () => {
    const warnings = collectWarnings();
    const server = await serveWith(async (ctx) => {
      onEnd(() => {});
      await once(ctx.res.end(), 'close');
    });
    await send(server);
    await drain({ app: server.app });
    timers.fire();
    expect([timers.length, warnings]).to.eql([1, []]);
  });
});
