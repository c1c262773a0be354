import { once } from 'node:events';
import http from 'node:http';
import { expect } from 'chai';
import Koa from 'koa';
import { runInCtx } from 'koa-ambient';
import websockify from 'koa-websocket';
import { WebSocket } from 'ws';
import {
  afterTest,
  contextOf,
  createApp,
  during,
  gate,
  listen,
  replace,
  send,
  serveWith,
} from '../support/http.mjs';

const NAMES = ['requestId', 'startedAt', 'signal', 'ip'];
const read = (object) => NAMES.map((name) => object[name]);
const PROXIED = { settings: { proxy: true }, headers: { 'x-forwarded-for': '203.0.113.7' } };

/** Makes each reading of the clock differ. */
function tickOnEachRead() {
  let now = Date.now();
  replace(Date, 'now', () => ++now);
}

/** What GraphQL Yoga does to the object that it is given as its server context. */
function replaceRequest(ctx) {
  ctx.request = new Request('http://test/graphql');
  return ctx;
}

describe('the values of a request', () => {
  for (const [where, inContext] of Object.entries({
    'in a request': (fn) => during(fn, PROXIED),
    'in a job of an app that is not extended': (fn) =>
      runInCtx({ app: new Koa(PROXIED.settings), headers: PROXIED.headers }, fn),
    'without handleRequest': (fn) =>
      fn(contextOf(createApp(PROXIED.settings), { ...PROXIED.headers })),
  })) {
    for (const [what, derive] of Object.entries({
      'an object derived from ctx.request': (ctx) => Object.create(ctx.request),
      'an object derived from ctx': (ctx) => Object.create(ctx),
      'a derived ctx whose request was replaced': (ctx) => replaceRequest(Object.create(ctx)),
    })) {
      it(`are the same if ${what} reads them first, ${where}`, () =>
        inContext((ctx) => {
          tickOnEachRead();
          const first = read(derive(ctx));
          ctx.req.headers['x-forwarded-for'] = '198.51.100.9';
          expect(read(ctx)).to.have.ordered.members(first);
          expect(read(ctx.request)).to.have.ordered.members(first);
        }));
    }

    it(`survive the replacement of ctx.request, ${where}`, () =>
      inContext((ctx) => {
        const before = read(ctx);
        Object.assign(ctx.req.headers, { range: 'bytes=0-1' });
        expect(read(replaceRequest(ctx))).to.have.ordered.members(before);
        expect([ctx.xhr, ctx.range(5)[0]]).to.eql([false, { start: 0, end: 1 }]);
      }));
  }

  it('reach the response header after ctx.request was replaced', async () => {
    for (const handle of [
      (ctx) => replaceRequest(ctx).requestId,
      (ctx) => replaceRequest(Object.assign(ctx, { requestId: 'before' })) && 'before',
      (ctx) => Object.assign(replaceRequest(ctx), { requestId: 'after' }) && 'after',
    ]) {
      const middleware = (ctx) => {
        ctx.respond = false;
        ctx.res.end(handle(ctx));
      };
      const server = await serveWith(middleware, {}, { requestId: { responseHeader: true } });
      const { headers, text } = await send(server);
      expect(headers['x-request-id']).to.equal(text);
    }
  });

  it('give way to those that a replacement of ctx.request defines itself', () =>
    during((ctx) => {
      ctx.request = Object.assign(Object.create(ctx.request), { requestId: 'derived' });
      expect(ctx.requestId).to.equal('derived');
      ctx.request = { ip: 'mock' };
      expect(ctx.ip).to.equal('mock');
    }));

  it('keep an id that was read before handleRequest', async () => {
    const app = createApp();
    const server = http.createServer((req, res) => {
      const ctx = app.createContext(req, res);
      const id = ctx.requestId;
      app.handleRequest(ctx, async () => {
        ctx.body = [ctx.requestId === id];
      });
    });
    expect((await send(await listen(server))).text).to.equal('[true]');
  });

  it('do not mix with those of a derived request that has other headers', () =>
    during((ctx) => {
      const req = { headers: { 'x-forwarded-for': '198.51.100.9', accept: 'text/html' } };
      const derived = Object.assign(Object.create(ctx.request), { req });
      expect([derived.ip, ctx.ip]).to.eql(['198.51.100.9', '203.0.113.7']);
      expect([ctx.accepts(), derived.accepts()]).to.eql([['*/*'], ['text/html']]);
    }, PROXIED));

  it('include an ip that is computed again after an empty one was assigned', () =>
    during((ctx) => {
      expect(ctx.ip).to.equal('203.0.113.7');
      ctx.req.headers['x-forwarded-for'] = '198.51.100.9';
      ctx.ip = undefined;
      expect(ctx.ip).to.equal('198.51.100.9');
    }, PROXIED));
});

describe('a sub-request', () => {
  for (const hasOwnRequest of [false, true]) {
    it(`has values of its own, ${hasOwnRequest ? 'with' : 'without'} its own request`, async () => {
      tickOnEachRead();
      const seen = {};
      const handle = (ctx) => {
        ctx.ip = '192.0.2.1';
        seen.parent = read(ctx);
        const sub = Object.create(ctx);
        if (hasOwnRequest) sub.request = Object.assign(Object.create(ctx.request), { ctx: sub });
        return ctx.app.handleRequest(sub, async () => {
          Object.assign(seen, { sub: read(sub), again: read(sub), parentAgain: read(ctx) });
        });
      };
      const server = await serveWith(handle, {}, { requestId: { responseHeader: true } });
      const { headers } = await send(server);
      expect(NAMES.filter((_, index) => seen.sub[index] === seen.parent[index])).to.eql(['ip']);
      expect(seen.again).to.have.ordered.members(seen.sub);
      expect(seen.parentAgain).to.have.ordered.members(seen.parent);
      expect(headers['x-request-id']).to.equal(seen.parent[0]);
    });
  }
});

describe('the ctx of koa-websocket, which has no res,', () => {
  it('negotiates with the vary option', async () => {
    const [app, answers] = [websockify(createApp({}, { vary: true })), gate()];
    const methods = ['accepts', 'acceptsLanguages', 'acceptsEncodings', 'acceptsCharsets'];
    app.ws.use((ctx) => answers.open(Promise.all(methods.map(async (name) => ctx[name]()))));
    const server = await listen(http.createServer());
    app.ws.listen({ server });
    const headers = { 'Accept-Language': 'de' };
    const client = new WebSocket(`ws://127.0.0.1:${server.address().port}`, { headers });
    afterTest(() => client.terminate());
    const [, answered] = await Promise.all([once(client, 'open'), answers]);
    expect(answered).to.eql([['*/*'], ['de'], ['identity'], ['*']]);
  });
});
