import { Readable } from 'node:stream';
import { setImmediate as tick } from 'node:timers/promises';
import { inspect } from 'node:util';
import { expect } from 'chai';
import Koa from 'koa';
import { currentCtx, extend, onEnd, tryCurrentCtx } from 'koa-ambient';
import mount from 'koa-mount';
import request from 'supertest';
import {
  collectWarnings,
  contextOf,
  createApp,
  during,
  gate,
  send,
  serve,
} from './support/http.mjs';

describe('extend()', () => {
  it('returns the app, and works on one that already listens', async () => {
    const app = new Koa().use((ctx) => {
      ctx.body = [tryCurrentCtx() === ctx, ctx.xhr];
    });
    const server = await serve(app);
    expect((await send(server)).text).to.equal('[false,null]');
    expect(extend(app)).to.equal(app);
    expect((await send(server)).text).to.equal('[true,false]');
  });

  it("leaves other apps and Koa's prototypes alone", () => {
    const other = new Koa();
    const prototypes = [other, other.request, other.context, other.response].map(
      Object.getPrototypeOf,
    );
    const before = prototypes.map(Object.getOwnPropertyDescriptors);
    extend(new Koa());
    expect(prototypes.map(Object.getOwnPropertyDescriptors)).to.eql(before);
    expect(contextOf(other, { 'content-type': 'A/B' }).request.type).to.equal('A/B');
  });

  it("keeps ctx.type and ctx.attachment() the response's", async () => {
    const app = createApp().use((ctx) => {
      ctx.attachment('a.csv');
      ctx.body = ctx.type;
    });
    await request(app.callback()).post('/').type('json').expect(200, 'text/csv');
  });

  it('installs once, and lays later options over earlier ones', async () => {
    const requestId = { header: 'X-In', responseHeader: 'X-Out' };
    const app = createApp({ proxy: true }, { trustProxy: '10.0.0.1', requestId });
    const { handleRequest } = app;
    extend(app, { vary: true, trustProxy: undefined, requestId: { header: 'X-Other' } });
    expect(() => extend(app, { vary: false, cache: 1 })).to.throw(TypeError);
    expect(app.handleRequest).to.equal(handleRequest);

    app.use((ctx) => {
      if (ctx.accepts('text')) ctx.body = ctx.ip;
    });
    await request(await serve(app))
      .get('/')
      .set({ 'X-Other': 'id', 'X-Forwarded-For': '203.0.113.7' })
      .expect('Vary', 'Accept')
      .expect('X-Out', 'id')
      .expect('127.0.0.1');
  });

  it('lets each member that Koa lacks be assigned, for one request', async () => {
    const shared = ['xhr', 'range', 'requestId', 'startedAt', 'signal'];
    const app = createApp();
    for (const name of [...shared, 'peer', 'contentType', 'attachment']) {
      const ctx = contextOf(app, {});
      ctx.request[name] = 'mine';
      expect(ctx.request[name], name).to.equal('mine');
      expect(contextOf(app, {}).request[name], name).to.not.equal('mine');
    }
    for (const name of shared) {
      const assigned = (ctx) => Object.assign(ctx, { [name]: 'mine' })[name];
      expect(await during(assigned), name).to.equal('mine');
    }
  });

  it('keeps members that the app defined, before or after', () => {
    const app = new Koa();
    app.context.xhr = 'before';
    Object.defineProperty(app.request, 'ip', { get: () => 'own' });
    extend(app);
    app.context.signal ??= 'after';
    const { xhr, ip, signal } = contextOf(app, {});
    expect([xhr, ip, signal]).to.eql(['before', 'own', 'after']);
  });

  it('keeps members that the app inherits, and warns of an option that they ignore', async () => {
    const warnings = collectWarnings();
    const app = new Koa({ proxy: true });
    Object.defineProperty(app.request, 'ip', { get: () => 'own' });
    Object.defineProperty(app.request, 'host', {
      get() {
        return this.ctx.state.host;
      },
    });
    app.context.requestId = 'own';
    app.request = Object.create(app.request);
    app.context = Object.create(app.context);
    extend(app, { trustProxy: '10.0.0.1' }).use((ctx) => {
      ctx.state.host = 'own';
      ctx.body = [ctx.ip, ctx.request.ip, ctx.host, ctx.requestId, ctx.xhr];
    });
    const { text } = await send(await serve(app), { headers: { 'x-forwarded-host': 'forged' } });
    expect(JSON.parse(text)).to.eql(['own', 'own', 'own', 'own', false]);
    expect(warnings[0]).to.include('its own ip getter');
  });

  it('works under a prototype that a plugin adds later', () => {
    const app = createApp();
    app.request = Object.create(app.request);
    expect(contextOf(extend(app), { host: 'a' }).host).to.equal('a');
  });

  it('does not change how a request prints or enumerates', () => {
    const keys = (app) => {
      const found = [];
      for (const key in contextOf(app, {}).request) found.push(key);
      return found;
    };
    expect(keys(createApp())).to.have.members(keys(new Koa()));
    const print = (app) => inspect(contextOf(app, { host: 'a' }).request);
    expect(print(createApp())).to.equal(print(new Koa()));
  });

  for (const lock of [Object.seal, Object.freeze]) {
    it(`works with Object.${lock.name}(ctx), in middleware or in createContext`, async () => {
      class Locking extends Koa {
        createContext(req, res) {
          return lock(super.createContext(req, res));
        }
      }
      for (const app of [createApp(), extend(new Locking())]) {
        const ended = gate();
        app.use((ctx) => {
          lock(ctx);
          onEnd(ended.open);
          const isStable = ctx.requestId === currentCtx().request.requestId;
          ctx.body = Readable.from([`${ctx.ip} ${ctx.accepts('html')} ${isStable}`]);
        });
        const { status, text } = await send(await serve(app));
        expect([status, text]).to.eql([200, '127.0.0.1 html true']);
        expect(await ended).to.eql({ error: undefined, aborted: false });
      }
    });
  }

  it('works with a subclass that handles the promise in its own way', async () => {
    const seen = gate();
    class Custom extends Koa {
      handleRequest(ctx, middleware) {
        const recover = (error) => {
          ctx.body = error.message;
        };
        const run = (ctx) =>
          ctx.path === '/' ? middleware(ctx).catch(recover) : middleware(ctx).finally(() => {});
        return super.handleRequest(ctx, run);
      }
    }
    const app = extend(new Custom()).use((ctx) => {
      onEnd(() => seen.open(currentCtx().status));
      if (ctx.path === '/') throw new Error('recovered');
    });
    await request(app.callback()).get('/').expect(200, 'recovered');
    expect(await seen).to.equal(200);
    await request(app.callback()).get('/other').expect(404);
  });

  it('refuses a trustProxy that only a mounted app has', async () => {
    const answer = (ctx) => {
      ctx.body = 'ok';
    };
    const options = { trustProxy: 'loopback' };
    for (const inner of [
      extend(new Koa(), options).use(answer),
      extend(new Koa().use(answer), options),
    ]) {
      for (const [outer, status] of [
        [new Koa(), 500],
        [extend(new Koa()), 500],
        [extend(new Koa(), options), 200],
      ]) {
        const errors = [];
        outer.use(mount(inner)).on('error', (error) => errors.push(error.message));
        expect((await send(await serve(outer))).status).to.equal(status);
        expect(errors.join().includes('extend(outerApp, { trustProxy })')).to.equal(status === 500);
      }
      expect((await send(await serve(inner))).text).to.equal('ok');
    }
  });

  it('runs each middleware once if trustProxy is set during a request', async () => {
    let calls = 0;
    const app = createApp().use((_, next) => {
      calls++;
      extend(app, { trustProxy: 'loopback' });
      return next();
    });
    await send(await serve(app));
    expect(calls).to.equal(1);
  });

  it('warns once, at the first request, of trustProxy without app.proxy', async () => {
    const warnings = collectWarnings();
    const server = await serve(createApp({}, { trustProxy: 'loopback' }));
    await tick();
    expect(warnings).to.eql([]);
    await send(server);
    await send(server);
    expect(warnings).to.have.length(1);
    expect(warnings[0]).to.include('app.proxy is off');
  });

  it('warns once of trustProxy on an app that has its own ip getter', async () => {
    const warnings = collectWarnings();
    const own = (target) => Object.defineProperty(target, 'ip', { get: () => 'own' });
    const [before, after, plain, untrusting] = Array.from(
      { length: 4 },
      () => new Koa({ proxy: true }),
    );
    own(before.request);
    own(untrusting.request);
    for (const app of [before, after, plain]) extend(app, { trustProxy: 'loopback' });
    own(after.context);
    const counts = [];
    for (const app of [plain, extend(untrusting), before, before, after]) {
      await send(await serve(app));
      counts.push(warnings.length);
    }
    expect(counts).to.eql([0, 0, 1, 1, 2]);
    expect(warnings[0]).to.include('its own ip getter');
  });

  for (const [options, getter] of [
    [{ hostHeader: false }, 'host'],
    [{ protocolHeader: 'X-Scheme' }, 'protocol'],
    [{ trustProxy: 'loopback' }, 'host'],
    [{ trustProxy: 'loopback' }, 'protocol'],
    [{ trustProxy: 'loopback' }, 'ips'],
    [{ vary: true }, 'accept'],
    [{ preferredEncodings: ['br'] }, 'accept'],
  ]) {
    const [option] = Object.keys(options);
    it(`warns once of ${option} on an app that has its own ${getter} getter`, async () => {
      const warnings = collectWarnings();
      await send(await serve(createApp({ proxy: true }, options)));
      for (const target of ['request', 'context']) {
        const app = new Koa({ proxy: true });
        Object.defineProperty(app[target], getter, { get: () => 'own' });
        const server = await serve(extend(app));
        await send(server);
        expect(warnings).to.eql([]);
        for (let count = 0; count < 2; count++) {
          extend(app, options);
          await send(server);
        }
        expect(warnings).to.have.length(1);
        expect(warnings.pop()).to.include(`${option} is set but the app has its own ${getter} `);
      }
    });
  }

  for (const [options, message] of [
    [null, /options cannot be null\. Pass an object/],
    [{ trustproxy: 'loopback' }, /unknown option trustproxy \('loopback'\).*trustProxy/],
    [{ trustProxy: 1 }, /trustProxy cannot be 1\..*maxIpsCount/],
    [{ trustProxy: 2 }, /directly.*maxIpsCount: 2/],
    [{ trustProxy: ' ,\n' }, /trustProxy cannot be ' ,\\n'/],
    [{ hostHeader: true }, /hostHeader cannot be true\. Pass a header name, or false/],
    [{ protocolHeader: '' }, /protocolHeader cannot be ''/],
    [{ trustProxy: '1' }, /trustProxy cannot be '1'\..*maxIpsCount/],
    [{ trustProxy: true }, /trustProxy cannot be true\..*app\.proxy/],
    [{ trustProxy: async () => false }, /trustProxy cannot be .*Return a boolean/],
    ...['', 'lo', 'constructor', '10.1', '010.0.0.1', '10.0.0.0/', '10.0.0.0/33', '10.0.0.0/8/8']
      .concat('10.0.0.0/255.0.255.0', '::1/129', '::1/255.0.0.0', '::ffff:10.0.0.0/8')
      .map((range) => [{ trustProxy: ['unix', range] }, `trustProxy cannot be '${range}'. Name`]),
    [{ preferredEncodings: 'br' }, /preferredEncodings cannot be 'br'\. Pass a list/],
    [{ preferredEncodings: ['br, gzip'] }, /preferredEncodings cannot be/],
    [{ vary: 'yes' }, /vary cannot be 'yes'\. Pass true or false/],
    ...[0, -1, NaN, '5000', 2 ** 31, null].map((endTimeout) => [
      { endTimeout },
      /endTimeout cannot be .*Pass milliseconds/,
    ]),
    [{ cache: 0 }, /cache cannot be 0/],
    [{ requestId: 'X-Id' }, /requestId cannot be 'X-Id'/],
    [{ requestId: { name: 'X-Id' } }, /unknown option name .* in requestId/],
    [{ requestId: { header: 'X Id' } }, /requestId\.header cannot be 'X Id'/],
    [{ requestId: { responseHeader: 'X:' } }, /requestId\.responseHeader cannot be 'X:'/],
    [{ requestId: { generate: 'uuid' } }, /requestId\.generate cannot be 'uuid'\. Pass a function/],
  ]) {
    it(`throws a TypeError for ${inspect(options)}`, () => {
      expect(() => extend(new Koa(), options)).to.throw(TypeError, message);
    });
  }

  it('throws a TypeError for anything but an app', () => {
    for (const app of [Koa, undefined]) expect(() => extend(app)).to.throw(TypeError, 'new Koa()');
  });
});
