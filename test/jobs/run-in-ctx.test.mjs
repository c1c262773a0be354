import { once } from 'node:events';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { currentCtx, onEnd, perRequest, runInCtx } from 'koa-ambient';
import { connect, createApp, during, listen, rejection } from '../support/http.mjs';

describe('runInCtx()', () => {
  it('runs one function from a route, a timer and a test', async () => {
    const whoAmI = () => currentCtx().state.user;
    const asUser = (user) => runInCtx({ state: { user } }, whoAmI);
    const route = (ctx) => {
      ctx.state.user = 'route';
      return whoAmI();
    };
    expect(await during(route)).to.equal('route');
    expect(await new Promise((resolve) => setTimeout(() => resolve(asUser('job'))))).to.equal(
      'job',
    );
    expect(await asUser('test')).to.equal('test');
  });

  it('gives a real ctx', () =>
    runInCtx({ headers: { 'Accept-Language': 'de' }, requestId: 'job-1' }, async (ctx) => {
      ctx.set('X-A', 'b');
      expect(ctx).to.equal(currentCtx());
      expect([ctx.method, ctx.path, ctx.status, ctx.ip, ctx.protocol]).to.eql([
        'GET',
        '/',
        404,
        '',
        'http',
      ]);
      expect([ctx.acceptsLanguages('en', 'de'), ctx.requestId]).to.eql(['de', 'job-1']);
      expect([ctx.response.get('X-A'), ctx.signal.aborted]).to.eql(['b', false]);
      expect(await ctx.req.toArray()).to.eql([]);
      expect(() => ctx.throw(409))
        .to.throw()
        .with.property('status', 409);
    }));

  it('does not change a state that two jobs are given', async () => {
    const state = { n: 0 };
    const job = (ctx) =>
      sleep(1).then(() => {
        ctx.state.n++;
        return ctx.state.n;
      });
    expect(await Promise.all([runInCtx({ state }, job), runInCtx({ state }, job)])).to.eql([1, 1]);
    expect(state).to.eql({ n: 0 });
  });

  it('inherits nothing from a request around it', () => {
    const value = perRequest();
    const handle = async (outer) => {
      outer.state.user = 'ann';
      value.set(1);
      await runInCtx({}, (ctx) => {
        expect([ctx.state, value.peek(), outer.app.currentContext]).to.eql([
          {},
          undefined,
          undefined,
        ]);
        expect(ctx.requestId).to.not.equal(outer.requestId);
      });
      await runInCtx({ app: outer.app }, (ctx) => expect(ctx.app.currentContext).to.equal(ctx));
      expect(currentCtx()).to.equal(outer);
    };
    return during(handle, { settings: { asyncLocalStorage: true } });
  });

  it('reads headers from a Headers or a Map', async () => {
    const pairs = [['Accept-Language', 'de']];
    for (const headers of [new Headers(pairs), new Map(pairs)]) {
      expect(await runInCtx({ headers }, (ctx) => ctx.acceptsLanguages())).to.eql(['de']);
    }
  });

  it('takes a url and a method, which override those of req', async () => {
    const { req } = await during((ctx) => ctx.path && ctx);
    const read = (ctx) => [ctx.method, ctx.path, ctx.query.page];
    for (const init of [{}, { req }]) {
      const seen = await runInCtx({ ...init, url: '/orders?page=2', method: 'post' }, read);
      expect(seen).to.eql(['POST', '/orders', '2']);
    }
    expect(await runInCtx({ req }, read)).to.eql(['GET', '/', undefined]);
  });

  it('reads a real request, and leaves it as it was', async () => {
    const headers = { 'x-forwarded-for': '203.0.113.7', 'x-request-id': 'upgrade' };
    const { app, req } = await during((ctx) => ctx, {
      settings: { proxy: true },
      options: { requestId: { header: 'X-Request-Id' } },
      headers,
    });
    const read = (ctx) => [ctx.ip, ctx.requestId];
    expect(await runInCtx({ app, req, headers: { 'X-Request-Id': 'message' } }, read)).to.eql([
      '203.0.113.7',
      'message',
    ]);
    expect(await runInCtx({ app, req }, read)).to.eql(['203.0.113.7', 'upgrade']);
  });

  it('answers as for a request from its peer', async () => {
    const app = createApp({ proxy: true }, { trustProxy: '10.0.0.0/8' });
    const headers = {
      'X-Forwarded-For': '198.51.100.9, 203.0.113.7',
      'X-Forwarded-Proto': 'https',
    };
    const read = (ctx) => [ctx.request.peer, ctx.ip, ctx.ips, ctx.protocol];
    const settings = { proxy: true };
    const options = { trustProxy: '10.0.0.0/8' };
    const { req } = await during((ctx) => ctx, { peer: '192.0.2.1' });

    expect(await runInCtx({ app, peer: '10.0.0.1', headers }, read)).to.eql([
      '10.0.0.1',
      '203.0.113.7',
      ['203.0.113.7'],
      'https',
    ]);
    for (const peer of ['10.0.0.1', '::ffff:10.0.0.1', '2001:DB8::1']) {
      const real = await during(read, { settings, options, headers, peer });
      expect(await runInCtx({ app, peer, headers }, read)).to.eql(real);
      expect(await runInCtx({ app, peer, headers, req }, read)).to.eql(real);
    }
    expect(await runInCtx({ app, req }, (ctx) => ctx.ip)).to.equal('192.0.2.1');
  });

  it('keeps the address of a request whose socket closes during a job, or before the next', async () => {
    const server = await listen(http.createServer());
    connect(server, 'GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: b\r\n\r\n');
    const [req, socket] = await once(server, 'upgrade');
    const during = await runInCtx({ req }, (ctx) =>
      once(socket.destroy(), 'close').then(() => ctx.ip),
    );
    const after = await runInCtx({ req, headers: { a: 'b' } }, (ctx) => ctx.ip);
    expect([during, after]).to.eql(['127.0.0.1', '127.0.0.1']);
  });

  it('takes an app that was not extended, and leaves it so', async () => {
    const app = new Koa();
    app.context.db = 'db';
    expect(await runInCtx({ app }, (ctx) => [ctx.db, ctx.xhr])).to.eql(['db', false]);
    expect(app.request).to.not.have.property('xhr');
  });

  it('settles as fn does, after all clean-up', async () => {
    const error = new Error('boom');
    const controller = new AbortController();
    const outcomes = [];
    const job = runInCtx({ signal: controller.signal }, (ctx) => {
      onEnd(() => onEnd((outcome) => sleep(5).then(() => outcomes.push(outcome))));
      controller.abort(error);
      ctx.signal.throwIfAborted();
    });
    expect(await rejection(job)).to.equal(error);
    expect(outcomes).to.eql([{ error, aborted: true }]);
  });

  it('reports a failed onEnd callback to the app, with or without a listener', async () => {
    const error = new Error('boom');
    const job = () => {
      onEnd(() => Promise.reject(error));
      return 'result';
    };
    const app = createApp();
    const unheard = Object.assign(new Koa(), { onerror: (error) => app.errors.push(error) });
    expect([await runInCtx({ app }, job), await runInCtx({ app: unheard }, job)]).to.eql([
      'result',
      'result',
    ]);
    expect(app.errors).to.eql([error, error]);
  });

  it('names its misuse', async () => {
    for (const [init, message] of [
      [() => {}, 'init cannot be'],
      [{ user: 'ann' }, 'unknown option user'],
      [{ app: {} }, 'Pass a Koa app'],
      [{ state: 'ann' }, "state cannot be 'ann'"],
      [{ requestId: 1 }, 'requestId cannot be 1'],
      [{ url: 'orders' }, "url cannot be 'orders'"],
      [{ method: 'GET /' }, "method cannot be 'GET /'"],
      [{ ctx: {}, url: '/' }, 'either ctx or url'],
      [{ ctx: null }, 'ctx cannot be null'],
      ...['', 'localhost', '10.0.0.1:80', '10.0.0.0/8', 1, ['10.0.0.1']].map((peer) => [
        { peer },
        'Pass an IP address',
      ]),
    ]) {
      expect((await rejection(runInCtx(init, () => {}))).message).to.include(message);
    }
  });
});
