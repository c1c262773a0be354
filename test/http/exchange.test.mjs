import { once } from 'node:events';
import { constants } from 'node:http2';
import { PassThrough } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { drain, onEnd, waitUntil } from 'koa-ambient';
import {
  captureTimers,
  connect,
  createApp,
  gate,
  isPending,
  send,
  serveWith,
  until,
} from '../support/http.mjs';
import { ABORTED, boom, COMPLETE, HUGE, outcomeOf, protocols } from '../support/outcome.mjs';

const http1 = protocols['HTTP/1.1'];

async function disconnect(ctx, client) {
  client.destroy();
  await once(ctx.signal, 'abort');
}

/** A stream that closes only once `allowed` has resolved. */
function closingAfter(allowed) {
  return new PassThrough({ destroy: (_, done) => allowed.then(() => done()) });
}

describe('the end of a request', () => {
  it('still comes if background work calls res.end() after a client disconnect', async () => {
    const outcome = await outcomeOf(http1, async (ctx, client) => {
      ctx.respond = false;
      await disconnect(ctx, client);
      const endLater = async () => {
        for (let turn = 0; turn < 3; turn++) await nextTurn();
        ctx.res.end();
      };
      waitUntil(endLater());
    });
    expect(outcome).to.eql(ABORTED);
  });

  it("has the middleware's error, although the body has failed too", async () => {
    const { error } = await outcomeOf(http1, (ctx) => {
      ctx.respond = false;
      const source = new PassThrough().on('error', () => {});
      source.pipe(ctx.res);
      source.destroy(new Error('a consequence'));
      throw boom;
    });
    expect(error).to.equal(boom);
  });

  it('survives a piped stream that fails because of a client disconnect', async () => {
    const outcome = await outcomeOf(http1, async (ctx, client) => {
      ctx.respond = false;
      const source = new PassThrough();
      source.pipe(ctx.res);
      await disconnect(ctx, client);
      source.destroy(boom);
    });
    expect(outcome).to.eql(ABORTED);
  });

  it('counts as aborted if the app resets an HTTP/2 stream that it has ended', async () => {
    const outcome = await outcomeOf(protocols['HTTP/2'], (ctx) => {
      ctx.respond = false;
      ctx.res.end('text');
      ctx.res.stream.close(constants.NGHTTP2_CANCEL);
    });
    expect(outcome).to.eql(ABORTED);
  });

  it('counts as aborted if an HTTP/2 client cancels a response that the app has ended', async () => {
    const outcome = await outcomeOf(protocols['HTTP/2'], (ctx, client) => {
      ctx.body = HUGE;
      client.pause().once('response', () => client.close(constants.NGHTTP2_CANCEL));
    });
    expect(outcome).to.eql(ABORTED);
  });
});

describe('the wait for body streams', () => {
  let timers, ended;
  beforeEach(() => {
    timers = captureTimers(2000);
    ended = gate();
  });

  it('lasts until the last of several has closed', async () => {
    const allowed = [gate(), gate()];
    const bodies = allowed.map(closingAfter);
    const server = await serveWith((ctx) => {
      onEnd(ended.open);
      ctx.body = bodies[0].end('text');
      ctx.body = bodies[0].pipe(bodies[1]);
    });
    await Promise.all([send(server), timers.started]);
    allowed[1].open();
    expect(await isPending(ended)).to.equal(true);
    allowed[0].open();
    await ended;
  });

  it('also delays an app that passed the request on', async () => {
    const allowed = gate();
    const inner = createApp().use((ctx) => {
      ctx.body = closingAfter(allowed).end('text');
    });
    const server = await serveWith((ctx) => {
      onEnd(ended.open);
      ctx.respond = false;
      return inner.callback()(ctx.req, ctx.res);
    });
    await Promise.all([send(server), timers.started]);
    expect(await isPending(ended)).to.equal(true);
    allowed.open();
    await ended;
  });

  it('does not cut background work short when a body closes after the limit', async () => {
    const [allowed, work] = [gate(), gate()];
    const server = await serveWith((ctx) => {
      onEnd(ended.open);
      waitUntil(work);
      ctx.body = closingAfter(allowed).end('text');
    });
    await Promise.all([send(server), timers.started]);
    timers.fire();
    allowed.open();
    expect(await isPending(ended)).to.equal(true);
    work.open();
    await ended;
  });

  it('is skipped for a stream that has ended and will never be destroyed', async () => {
    const server = await serveWith(async (ctx) => {
      onEnd(ended.open);
      ctx.respond = false;
      new PassThrough({ autoDestroy: false }).end('text').pipe(ctx.res);
    });
    await send(server);
    expect([await ended, timers.length]).to.eql([COMPLETE, 0]);
  });
});

describe('late listeners on an aborted request', () => {
  it('are called in the order in which they were added', async () => {
    const log = [];
    const server = await serveWith(async ({ req }) => {
      await new Promise((closed) => {
        req.on('close', closed);
        client.destroy();
      });
      for (const name of ['first', 'second']) req.on('close', () => log.push(name));
      req.resume();
    });
    const client = connect(server, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n');
    await until(() => log.length === 2);
    await drain({ app: server.app });
    expect(log).to.eql(['first', 'second']);
  });
});

describe('an HTTP/2 stream that the app keeps', () => {
  it('does not keep its finished request in memory', async () => {
    let stream, request;
    await outcomeOf(protocols['HTTP/2'], (ctx) => {
      stream = ctx.res.stream;
      request = new WeakRef(ctx);
    });
    await until(() => {
      globalThis.gc();
      return !request.deref();
    });
    expect(stream.destroyed).to.equal(true);
  });
});
