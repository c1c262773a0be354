import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { expect } from 'chai';
import { drain, extend, onEnd, perRequest, runInCtx, waitUntil } from 'koa-ambient';
import {
  captureTimers,
  collectWarnings,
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
import { boom, COMPLETE, protocols } from '../support/outcome.mjs';

/** An app whose client disconnects while `handle` runs. */
async function disconnectDuring(open, handle, options) {
  const left = gate();
  const app = createApp({}, options).use((ctx) => {
    ctx.signal.addEventListener('abort', left.open);
    client.destroy();
    return handle(ctx);
  });
  const client = await open(app);
  await left;
  return app;
}

describe('the 30-second warning', () => {
  for (const [protocol, open] of Object.entries(protocols)) {
    it(`covers a client disconnect over ${protocol}, also with nothing to clean up`, async () => {
      const warnings = collectWarnings();
      const timers = captureTimers(30_000);
      await disconnectDuring(open, gate);
      timers.fire();
      expect(warnings[0]).to.match(/to "\/" was closed.*Likely causes.*endTimeout/);
    });
  }

  it('is printed once for all apps that are derived from one, as in serverless', async () => {
    const warnings = collectWarnings();
    const timers = captureTimers(30_000);
    const app = createApp().use((ctx) => {
      ctx.res.end();
      return gate();
    });
    await send(await serve(Object.create(app)));
    await send(await serve(Object.create(app)));
    await until(() => timers.length === 2);
    timers.fire();
    expect(warnings).to.have.length(1);
  });

  it('keeps no request in memory while it waits', async () => {
    const timers = captureTimers(30_000);
    let request;
    const answer = (ctx) => {
      request = new WeakRef(ctx);
      ctx.res.end();
      return gate();
    };
    await send(await serveWith(answer));
    await until(() => {
      globalThis.gc();
      return !request.deref();
    });
    expect(timers).to.have.length(1);
  });
});

describe('endTimeout', () => {
  const END_TIMEOUT = 30;
  let log, timers;
  beforeEach(() => {
    log = [];
    timers = captureTimers(END_TIMEOUT);
  });
  const dispose = (name, { error }) => log.push(`${name}: ${error?.code}`);
  const connection = perRequest(() => 'connection', { dispose });
  const limited = (handle) => serveWith(handle, {}, { endTimeout: END_TIMEOUT });
  const codes = (app) => app.errors.map(({ code }) => code);

  /** Fires the timer of `endTimeout` once it has started, and waits for the clean-up. */
  async function timeOut(app) {
    await timers.started;
    timers.fire();
    await drain({ app });
  }

  for (const [protocol, open] of Object.entries(protocols)) {
    it(`ends middleware that never settles after a client disconnect over ${protocol}`, async () => {
      const warnings = collectWarnings();
      const warningTimers = captureTimers(30_000);
      const handle = () => {
        onEnd(({ aborted }) => log.push(aborted));
        connection.get();
        return gate();
      };
      const app = await disconnectDuring(open, handle, { endTimeout: END_TIMEOUT });
      await timeOut(app);
      warningTimers.fire();
      expect(log).to.eql(['connection: ERR_END_TIMEOUT', true]);
      expect([codes(app), warnings]).to.eql([['ERR_END_TIMEOUT'], []]);
    });
  }

  it('ends background work, names the path, and keeps the earlier error as the cause', async () => {
    const ended = gate();
    const server = await limited(() => {
      onEnd(ended.open);
      waitUntil(gate());
      throw boom;
    });
    await send(server, { path: '/a"b?token=secret' });
    await timeOut(server.app);
    const { error, aborted } = await ended;
    expect([server.app.errors, error.cause, aborted]).to.eql([[boom, error], boom, false]);
    expect(error.message).to.match(/to "\/a\\"b" closed 30 ms ago/);
  });

  it('ends once: get() throws ERR_CTX_ENDED in code that goes on, and drain still waits for other jobs', async () => {
    const [resumed, refused, other] = [gate(), gate(), gate()];
    const server = await limited(async (ctx) => {
      onEnd(() => log.push('hook'));
      waitUntil(resumed);
      connection.get();
      ctx.res.end();
      await resumed;
      refused.open(await rejection((async () => connection.get())()));
    });
    const { app } = server;
    await send(server);
    await timeOut(app);
    resumed.open();
    expect((await refused).code).to.equal('ERR_CTX_ENDED');
    const job = runInCtx({ app }, () => other);
    expect(await isPending(drain({ app }))).to.equal(true);
    other.open();
    await Promise.all([job, drain({ app })]);
    expect(log).to.eql(['connection: ERR_END_TIMEOUT', 'hook']);
  });

  it('releases what a stuck factory has used, and its value if that comes after all', async () => {
    const stuck = gate();
    const create = () => {
      connection.get();
      return stuck;
    };
    const account = perRequest(create, { dispose });
    const server = await limited((ctx) => {
      ctx.res.end();
      return account.get();
    });
    await send(server);
    await timeOut(server.app);
    expect(log).to.eql(['connection: ERR_END_TIMEOUT']);
    stuck.open('account');
    await drain({ app: server.app });
    expect(log.slice(1)).to.eql(['account: ERR_END_TIMEOUT']);
  });

  it('keeps the values for the error listener, and drain waits for its background work', async () => {
    const server = await limited(() => waitUntil(gate()));
    const flush = () => severalTurns().then(() => log.push('flushed'));
    server.app.on('error', () => {
      connection.get();
      waitUntil(flush());
    });
    await send(server);
    await timeOut(server.app);
    expect(log).to.eql(['connection: ERR_END_TIMEOUT', 'flushed']);
  });

  it('limits no open response, no clean-up and no job', async () => {
    async function outlastTimeout() {
      await severalTurns();
      timers.fire();
    }
    const server = await limited(async (ctx) => {
      onEnd((outcome) => outlastTimeout().then(() => log.push(outcome)));
      await outlastTimeout();
      ctx.body = new PassThrough();
      outlastTimeout().then(() => ctx.body.end('whole'));
    });
    const { app } = server;
    expect((await send(server)).text).to.equal('whole');
    await drain({ app });
    await runInCtx({ app }, () => waitUntil(outlastTimeout().then(connection.get)));
    await drain({ app });
    expect(log).to.have.deep.members([COMPLETE, 'connection: undefined']);
    expect(app.errors).to.eql([]);
  });

  it('starts no timer for a plain request, and stops that of one that ends in time', async () => {
    const work = gate();
    const server = await limited((ctx) => {
      if (ctx.path === '/work') waitUntil(work);
    });
    for (const path of ['/', '/work']) await send(server, { path });
    await timers.started;
    work.open();
    await drain({ app: server.app });
    timers.fire();
    expect([timers.length, server.app.errors]).to.eql([1, []]);
  });

  it('is off by default, and after a second call with Infinity', async () => {
    for (const app of [
      createApp(),
      extend(createApp({}, { endTimeout: 1 }), { endTimeout: Infinity }),
    ]) {
      const work = gate();
      await send(await serve(app.use(() => waitUntil(work))));
      expect(await isPending(once(app, 'error'))).to.equal(true);
      work.open();
    }
  });
});
