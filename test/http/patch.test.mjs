import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import {
  currentCtx,
  detach,
  drain,
  onEnd,
  perRequest,
  runInCtx,
  tryCurrentCtx,
  withState,
} from 'koa-ambient';
import mocks from 'node-mocks-http';
import onFinished from 'on-finished';
import {
  afterTest,
  captureTimers,
  connect,
  createApp,
  gate,
  replace,
  send,
  serve,
  serveHttp2,
  serveWith,
  severalTurns,
  until,
} from '../support/http.mjs';
import { boom, COMPLETE, outcomeOf, protocols } from '../support/outcome.mjs';

describe('a request that is met twice', () => {
  for (const [protocol, open] of Object.entries(protocols)) {
    it(`ends in both apps, where the second has a response of its own, over ${protocol}`, async () => {
      const outcomes = [];
      const inner = createApp().use((ctx) => {
        onEnd((outcome) => outcomes.push(outcome));
        ctx.status = 418;
      });
      const handle = async (ctx) => {
        const res = new http.ServerResponse(ctx.req);
        await inner.callback()(ctx.req, res);
        await drain({ app: inner });
        outcomes.push(res.statusCode);
      };
      expect([await outcomeOf(open, handle), outcomes]).to.eql([COMPLETE, [COMPLETE, 418]]);
    });
  }

  it("gives each app's listeners on it their own ctx", async () => {
    const seen = [];
    const listen = (ctx, event) => ctx.req.once(event, () => seen.push(currentCtx() === ctx));
    const inner = createApp().use((ctx) => {
      listen(ctx, 'data');
    });
    const server = await serveWith(async (ctx) => {
      listen(ctx, 'end');
      await inner.callback()(ctx.req, new http.ServerResponse(ctx.req));
      listen(ctx, 'data');
      client.write('x');
      await once(ctx.req, 'end');
      seen.push(ctx.req.listenerCount('data'));
    });
    const client = connect(server, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n');
    await once(client, 'data');
    expect(seen).to.eql([true, true, true, 0]);
  });

  it('keeps its state and its values in a second handleRequest', async () => {
    const log = [];
    const value = perRequest(() => log.push('made'), { dispose: () => log.push('released') });
    const second = async (ctx) => {
      await sleep(5);
      ctx.body = [ctx.state.shop, withState({ shop: 'c' }, () => ctx.state.shop), value.get()];
    };
    const server = await serveWith(async (ctx) => {
      ctx.state.shop = 'a';
      value.get();
      await withState({ shop: 'b' }, () => ctx.app.handleRequest(ctx, second));
      log.push(ctx.state.shop);
    });
    expect((await send(server)).text).to.equal('["b","c",1]');
    await drain({ app: server.app });
    expect([log, server.app.errors]).to.eql([['made', 'a', 'released'], []]);
  });

  it('waits for a second handleRequest that is not awaited, and tells its error', async () => {
    const second = async (ctx) => {
      await once(ctx.res.end(), 'close');
      await severalTurns();
      throw boom;
    };
    const handle = (ctx) => {
      ctx.app.handleRequest(ctx, second);
    };
    expect(await outcomeOf(protocols['HTTP/1.1'], handle)).to.eql({ ...COMPLETE, error: boom });
  });

  it('serves a ctx that inherits from one with branches', async () => {
    const second = async (ctx) => {
      ctx.body = withState({ b: 2 }, () => ctx.state);
    };
    const server = await serveWith((ctx) => {
      withState({}, () => {});
      ctx.state.a = 1;
      return ctx.app.handleRequest(Object.create(ctx), second);
    });
    expect((await send(server)).text).to.equal('{"a":1,"b":2}');
  });

  it("answers through a job's ctx", async () => {
    const app = createApp();
    const handle = async (ctx) => {
      await app.handleRequest(ctx, async () => {
        ctx.status = 201;
      });
      return ctx;
    };
    expect((await runInCtx({ app }, handle)).res.statusCode).to.equal(201);
  });
});

describe('a mock of req and res', () => {
  /** No more than Koa uses for a text. */
  function bare() {
    const headers = new Map();
    const res = {
      setHeader: (name, value) => headers.set(name.toLowerCase(), value),
      getHeader: (name) => headers.get(name.toLowerCase()),
      hasHeader: (name) => headers.has(name.toLowerCase()),
      getHeaderNames: () => [...headers.keys()],
      removeHeader: (name) => headers.delete(name.toLowerCase()),
      end: (text) => {
        res._getData = () => text;
      },
    };
    return { req: { url: '/', method: 'GET', headers: {} }, res };
  }

  for (const [name, create] of Object.entries({
    'node-mocks-http': () => mocks.createMocks(),
    'node-mocks-http with eventEmitter': () =>
      mocks.createMocks({}, { eventEmitter: EventEmitter }),
    'plain objects': bare,
  })) {
    for (const error of [undefined, boom]) {
      it(`gets Koa's answer, and runs the onEnd callbacks: ${name}${error ? ', with a throw' : ''}`, async () => {
        async function answer(app) {
          const { req, res } = create();
          app.silent = true;
          app.use((ctx) => {
            if (error) return Promise.reject(error);
            ctx.body = 'text';
          });
          await app.callback()(req, res);
          return [res.statusCode, res._getData()];
        }
        const outcomes = [];
        const app = createApp({}, { requestId: { responseHeader: true } });
        app.use((_, next) => {
          onEnd((outcome) => outcomes.push(outcome));
          return next();
        });
        expect(await answer(app)).to.eql(await answer(new Koa()));
        await drain({ app });
        expect([outcomes, app.errors]).to.eql([[{ error, aborted: false }], error ? [error] : []]);
      });
    }
  }
});

describe('a test environment', () => {
  it('may abort a request that is only an emitter', async () => {
    const req = Object.assign(new EventEmitter(), { url: '/', method: 'GET', headers: {} });
    const app = createApp().use((ctx) => {
      Object.assign(req, { aborted: true }).emit('close');
      ctx.status = 204;
    });
    const res = mocks.createResponse();
    await app.callback()(req, res);
    expect([res.statusCode, app.errors]).to.eql([204, []]);
  });

  it('may have timers that are numbers, as jsdom has', async () => {
    const timers = captureTimers(1000);
    const held = gate();
    const real = replace(globalThis, 'setTimeout', (...args) => Number(real(...args)));
    const app = createApp({}, { endTimeout: 1000 }).use((ctx) => {
      ctx.res.end();
      return held;
    });
    await send(await serve(app));
    await timers.started;
    held.open();
    await drain({ app });
    expect(app.errors).to.eql([]);
  });
});

describe('an idle connection', () => {
  const isCollected = (ref) =>
    until(() => {
      globalThis.gc();
      return !ref.deref();
    }, 'the collection');

  for (const asyncLocalStorage of [false, true]) {
    it(`keeps no ctx (asyncLocalStorage: ${asyncLocalStorage})`, async () => {
      let last;
      const app = createApp({ asyncLocalStorage }).use((ctx) => {
        last = new WeakRef(ctx);
      });
      const server = Object.assign(await serve(app), { keepAliveTimeout: 600_000 });
      const agent = new http.Agent({ keepAlive: true });
      afterTest(() => agent.destroy());
      for (const request of [{}, { method: 'POST', body: 'unread' }]) {
        await send(server, { agent, ...request });
        await isCollected(last);
      }
      expect(Object.values(agent.freeSockets).flat()).to.have.length(1);

      await (await serveHttp2(app)).request().toArray();
      await isCollected(last);
    });
  }

  it('keeps the context for a socket timer that a later request starts', async () => {
    const server = await serveWith(async (ctx) => {
      if (ctx.path !== '/timer') return;
      const seen = await new Promise((resolve) => {
        ctx.res.setTimeout(1, () => {});
        ctx.socket.once('timeout', () => resolve(tryCurrentCtx()));
      });
      ctx.body = { isOwn: seen === ctx };
    });
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    afterTest(() => agent.destroy());
    await send(server, { agent });
    expect((await send(server, { agent, path: '/timer' })).text).to.equal('{"isOwn":true}');
  });

  it("is still closed by Node's keep-alive timer", async () => {
    const server = Object.assign(await serveWith(() => {}), { keepAliveTimeout: 10 });
    expect(String(await connect(server).toArray())).to.include('Connection: keep-alive');
  });
});

describe('a stream to which code has copied the properties of req or res', () => {
  function copyOf(message) {
    const stream = new PassThrough();
    for (const name of Object.keys(message)) {
      if (!name.startsWith('_')) stream[name] = message[name];
    }
    return stream;
  }

  for (const [kind, create] of Object.entries({ plain: () => new Koa(), extended: createApp })) {
    it(`works in an app that is ${kind}`, async () => {
      const app = create().use(async (ctx) => {
        const streams = [ctx.req.pipe(copyOf(ctx.req)), copyOf(ctx.res)];
        streams[1].write('b');
        streams[1].end();
        ctx.body = (await Promise.all(streams.map((stream) => stream.toArray()))).join();
      });
      expect((await send(await serve(app), { method: 'POST', body: 'a' })).text).to.equal('a,b');
    });

    it(`can be passed on to an app that is ${kind}`, async () => {
      const inner = create().use(async (ctx) => {
        ctx.body = String(await ctx.req.toArray());
      });
      const outer = createApp().use((ctx) => {
        ctx.respond = false;
        const req = Object.assign(ctx.req.pipe(copyOf(ctx.req)), { headers: ctx.headers });
        return inner.callback()(req, ctx.res);
      });
      expect((await send(await serve(outer), { method: 'POST', body: 'a' })).text).to.equal('a');
    });
  }
});

describe("a response that has only Node's and Koa's listeners", () => {
  it('runs a callback of on-finished in its request, and reports our error in it', async () => {
    const seen = gate();
    const server = await serveWith((ctx) => {
      ctx.respond = false;
      onFinished(ctx.res, () => {
        seen.open(tryCurrentCtx() === ctx);
        detach(currentCtx);
      });
      detach(() => setImmediate(() => ctx.res.end()));
    });
    await send(server);
    expect([await seen, server.app.errors.map(({ code }) => code)]).to.eql([true, ['ERR_NO_CTX']]);
  });

  it('runs a listener for end in its request, if that is added as the response finishes', async () => {
    const seen = gate();
    const server = await serveWith((ctx) => {
      onFinished(ctx.res, () => ctx.req.on('end', () => seen.open(tryCurrentCtx() === ctx)));
    });
    const client = connect(server, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n');
    client.once('data', () => client.write('x'));
    expect(await seen).to.equal(true);
  });

  it("still throws an error event, and calls another library's emit, with no listener", async () => {
    const events = [];
    const server = await serveWith((ctx) => {
      expect(() => ctx.res.emit('error', new Error('unheard'))).to.throw('unheard');
      ctx.body = [ctx.req.emit('custom'), ctx.res.emit('custom')];
    });
    server.prependListener('request', (req) => {
      const { emit } = req;
      req.emit = (...args) => events.push(args[0]) && emit.apply(req, args);
    });
    expect([(await send(server)).text, events.includes('custom')]).to.eql(['[false,false]', true]);
  });
});
