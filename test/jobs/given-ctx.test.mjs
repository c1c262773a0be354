import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import http from 'node:http';
import { PassThrough, Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import {
  currentCtx,
  detach,
  drain,
  onEnd,
  perRequest,
  pushState,
  runInCtx,
  transactional,
  tryCurrentCtx,
  waitUntil,
  withState,
} from 'koa-ambient';
import mocks from 'node-mocks-http';
import {
  captureTimers,
  collectConsoleErrors,
  collectWarnings,
  connect,
  contextOf,
  createApp,
  during,
  gate,
  isPending,
  listen,
  rejection,
  send,
  serve,
  severalTurns,
} from '../support/http.mjs';
import { ABORTED, boom, COMPLETE, protocols } from '../support/outcome.mjs';

const middleware = (ctx, next) => runInCtx({ ctx }, next);
const createDatabase = () =>
  transactional({ root: () => 'pool', begin: (root, work) => work('trx') });

/** A value that counts up, and the list of the values that have been disposed of. */
function counter() {
  let count = 0;
  const disposed = [];
  return { value: perRequest(() => ++count, { dispose: (it) => disposed.push(it) }), disposed };
}

describe('runInCtx({ ctx }) with a ctx that no server waits for', () => {
  const kinds = {
    'a plain object': () => ({ state: {} }),
    'a mock of the app too': () => ({ state: {}, app: { emit() {} } }),
    "an extended app's createContext": () => contextOf(createApp(), {}),
    'node-mocks-http': () => new Koa().createContext(mocks.createRequest(), mocks.createResponse()),
    "a finished job's ctx": () => runInCtx({}, (ctx) => ctx),
    "an answered request's ctx": async () => {
      const answered = gate();
      await send(await serve(new Koa().use(answered.open)));
      return answered;
    },
    'an upgrade request with a response made by hand': async () => {
      const server = await listen(http.createServer());
      connect(server, 'GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: b\r\n\r\n');
      const [req] = await once(server, 'upgrade');
      return new Koa().createContext(req, new http.ServerResponse(req));
    },
  };

  for (const [kind, create] of Object.entries(kinds)) {
    it(`runs a new job each time: ${kind}`, async () => {
      const ctx = await create();
      const { value, disposed } = counter();
      const database = createDatabase();
      for (const round of [1, 2]) {
        const result = await runInCtx({ ctx }, async (given) => {
          expect([given === ctx, currentCtx() === ctx]).to.eql([true, true]);
          currentCtx().state.round = value.get();
          expect(withState({ round: 'branch' }, () => ctx.state.round)).to.equal('branch');
          pushState({ round: 'pushed' })[Symbol.dispose]();
          return database.run(() => database.get());
        });
        expect([result, ctx.state.round, disposed.at(-1)]).to.eql(['trx', round, round]);
      }
    });
  }

  it('leaves the getters and the enumerable keys of a mock as they are', async () => {
    const ctx = { state: {}, ip: 'mock' };
    await runInCtx({ ctx }, () => withState({}, () => expect(currentCtx().ip).to.equal('mock')));
    expect(Reflect.ownKeys({ ...ctx })).to.eql(['state', 'ip']);

    const plain = contextOf(new Koa(), { 'content-type': 'A/B' });
    expect(await runInCtx({ ctx: plain }, (ctx) => ctx.request.type)).to.equal('A/B');
  });

  it('takes a frozen mock, and one with no state', async () => {
    const { value } = counter();
    const ctx = Object.freeze({ state: {} });
    const nested = () => [value.get(), runInCtx({ ctx }, value.get)];
    expect(await runInCtx({ ctx }, () => Promise.all(nested()))).to.eql([1, 1]);
    const read = () => withState({ a: 1 }, () => currentCtx().state);
    expect(await runInCtx({ ctx: {} }, read)).to.eql({ a: 1 });
  });

  it('takes a deep mock, which has every property', async () => {
    const deepMock = () =>
      new Proxy(() => {}, { get: (target, key) => (key in target ? target[key] : deepMock()) });
    const ctx = new Proxy({}, { get: (target, key) => target[key] ?? deepMock() });
    for (const round of [1, 2]) {
      expect(await runInCtx({ ctx }, () => currentCtx() === ctx && round)).to.equal(round);
    }
  });

  it('prints the errors of background work if there is no app', async () => {
    const printed = collectConsoleErrors();
    await runInCtx({ ctx: {} }, () => {
      waitUntil(Promise.reject(boom));
      onEnd(() => Promise.reject(boom));
    });
    expect(printed).to.eql([boom, boom]);
  });

  it('shares one job between overlapping calls, and ends it after the last', async () => {
    const { value, disposed } = counter();
    const ctx = {};
    const second = gate();
    const calls = [runInCtx({ ctx }, () => tick().then(value.get))];
    calls.push(runInCtx({ ctx }, () => second.then(value.get)));
    expect([await isPending(calls[0]), disposed]).to.eql([true, []]);
    second.open();
    expect([await Promise.all(calls), disposed]).to.eql([[1, 1], [1]]);
  });

  it('gives a copy of the current ctx a job of its own', () => {
    const { value, disposed } = counter();
    return runInCtx({}, async (outer) => {
      const ctx = { ...outer };
      value.get();
      const seen = await runInCtx({ ctx }, () => [currentCtx() === ctx, value.get()]);
      expect([seen, disposed]).to.eql([[true, 2], [2]]);
    });
  });
});

describe('runInCtx({ ctx }) with the ctx of an extended app', () => {
  it("keeps the caller's values, branch and transaction", () => {
    const { value } = counter();
    const database = createDatabase();
    const read = () => [value.get(), currentCtx().state.user, database.get()];
    return during(async (ctx) => {
      value.get();
      const inBranch = () => database.run(() => runInCtx({ ctx }, read));
      expect(await withState({ user: 'ann' }, inBranch)).to.eql([1, 'ann', 'trx']);
      // Another job's branch and transaction stay behind.
      const fromJob = await runInCtx({}, () => withState({ user: 'bob' }, inBranch));
      expect(fromJob).to.eql([1, undefined, 'pool']);
    });
  });

  for (const [where, call] of Object.entries({ inside: (fn) => fn(), outside: detach })) {
    it(`keeps the request's values for a call from ${where} that nobody awaits`, async () => {
      const { value, disposed } = counter();
      const later = gate();
      let result;
      const app = await during((ctx) => {
        value.get();
        result = call(() => runInCtx({ ctx }, () => later.then(value.get)));
        return ctx.app;
      });
      const drained = drain({ app });
      expect(await isPending(drained)).to.equal(true);
      later.open();
      await drained;
      expect([await result, disposed]).to.eql([1, [1]]);
    });
  }

  it('is waited for by drain when it is called from outside', async () => {
    const ctx = await during((ctx) => ctx);
    const later = gate();
    runInCtx({ ctx }, () => later);
    const drained = drain({ app: ctx.app });
    expect(await isPending(drained)).to.equal(true);
    later.open();
    await drained;
  });
});

for (const [host, createHost] of Object.entries({ extended: createApp, plain: () => new Koa() })) {
  describe(`runInCtx({ ctx }, next) as middleware, in a host that is ${host},`, () => {
    /** The outcome of one request, which passes the middleware twice. */
    async function outcomeOf(open, handle) {
      const ended = gate();
      const app = createHost().use(middleware).use(middleware);
      app.silent = true;
      app.use((ctx) => {
        onEnd(ended.open);
        return handle(ctx, client);
      });
      const client = await open(app);
      return ended;
    }

    it('responds before the background work, and cleans up after it', async () => {
      const { value, disposed } = counter();
      const later = gate();
      const app = createHost().use(middleware);
      app.use((ctx) => {
        ctx.body = new PassThrough();
        waitUntil(pipeline(Readable.from([`value ${value.get()}`]), ctx.body));
        waitUntil(later);
      });
      expect((await send(await serve(app))).text).to.equal('value 1');
      const drained = drain({ app });
      expect([await isPending(drained), disposed]).to.eql([true, []]);
      later.open();
      await drained;
      expect(disposed).to.eql([1]);
    });

    it('keeps pipelined requests apart, and leaves no ctx behind', async () => {
      const bothArrived = gate();
      const app = createHost().use(middleware);
      app.use(async (ctx) => {
        if (ctx.path === '/b') bothArrived.open();
        await bothArrived;
        ctx.body = new PassThrough();
        waitUntil(pipeline(Readable.from([`<${currentCtx().path}>`]), ctx.body));
      });
      const request = (path, more = '') => `GET ${path} HTTP/1.1\r\nHost: a\r\n${more}\r\n`;
      const client = connect(
        await serve(app),
        request('/a') + request('/b', 'Connection: close\r\n'),
      );
      expect(String(await client.toArray()).match(/<.*>/g)).to.eql(['</a>', '</b>']);
      expect(tryCurrentCtx()).to.equal(undefined);
    });

    for (const [protocol, open] of Object.entries(protocols)) {
      it(`tells how the request ended, over ${protocol}`, async () => {
        const respond = (ctx) => {
          ctx.body = 'done';
        };
        const disconnect = async (ctx, client) => {
          client.destroy();
          await once(ctx.res, 'close');
          // Koa 3 does not listen to the error that this stream emits.
          ctx.body = createReadStream(process.execPath, { signal: AbortSignal.abort() });
        };
        expect(await outcomeOf(open, respond)).to.eql(COMPLETE);
        expect(await outcomeOf(open, disconnect)).to.eql(ABORTED);
        const failed = await outcomeOf(open, () => Promise.reject(boom));
        expect(failed).to.eql({ error: boom, aborted: false });
      });

      it(`has values in a second call after a client disconnect, over ${protocol}`, async () => {
        const open = new Set();
        const value = perRequest(() => [...open.add({})].at(-1), {
          dispose: (it) => open.delete(it),
        });
        const isUsable = gate();
        const app = createHost().use(async (ctx) => {
          await runInCtx({ ctx }, value.get);
          client.destroy();
          await once(ctx.res, 'close');
          await severalTurns();
          isUsable.open(runInCtx({ ctx }, () => open.has(value.get())));
        });
        const client = await protocols[protocol](app);
        expect(await isUsable).to.equal(true);
        await drain({ app });
        expect(open.size).to.equal(0);
      });
    }

    it('does not block drain if later middleware responds and never settles', async () => {
      const app = createHost().use(middleware);
      app.use((ctx) => new Promise(() => ctx.res.end('done')));
      expect((await send(await serve(app))).text).to.equal('done');
      await drain({ app });
    });
  });
}

describe('runInCtx({ ctx }) in a server without Koa', () => {
  it('treats a plain object with a live response as a request', async () => {
    const timers = captureTimers(30_000);
    const warnings = collectWarnings();
    const [ended, later] = [gate(), gate()];
    const server = http.createServer((req, res) => {
      runInCtx({ ctx: { req, res, originalUrl: req.url } }, () => {
        onEnd(ended.open);
        res.end('done');
        return later;
      });
    });
    await send(await listen(server));
    await timers.started;
    timers.fire();
    later.open();
    expect(await ended).to.eql(COMPLETE);
    expect(warnings[0]).to.include('has not settled');
  });
});

describe('runInCtx({ ctx }) with another option', () => {
  it('rejects with a TypeError that names it', async () => {
    const { signal } = new AbortController();
    const options = { app: new Koa(), state: {}, requestId: 'a', headers: {}, peer: '::1' };
    for (const [name, value] of Object.entries({ ...options, req: {}, signal })) {
      const error = await rejection(runInCtx({ ctx: {}, [name]: value }, () => {}));
      expect(error).to.be.instanceOf(TypeError);
      expect(error.message).to.include(`pass either ctx or ${name}`);
      expect(await runInCtx({ ctx: {}, [name]: undefined }, () => 'ran')).to.equal('ran');
    }
  });
});
