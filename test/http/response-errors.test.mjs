import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { expect } from 'chai';
import Koa from 'koa';
import { drain, extend, onEnd, runInCtx, waitUntil } from 'koa-ambient';
import {
  connect,
  createApp,
  gate,
  rejection,
  send,
  serve,
  serveHttp2,
  serveWith,
  severalTurns,
} from '../support/http.mjs';
import { ABORTED, boom, COMPLETE, HUGE, KOA_3, outcomeOf, protocols } from '../support/outcome.mjs';

const failing = () =>
  new Readable({
    read() {
      this.destroy(boom);
    },
  });

describe('the error that an onEnd callback receives', () => {
  for (const [protocol, open] of Object.entries(KOA_3 ? protocols : {})) {
    it(`is that of a web stream that fails, over ${protocol}`, async () => {
      const start = (controller) => controller.enqueue('first');
      for (const wrap of [(stream) => stream, (stream) => new Response(stream)]) {
        const handle = (ctx, client) => {
          const received = once(client, 'data');
          const pull = (controller) => received.then(() => controller.error(boom));
          ctx.body = wrap(new ReadableStream({ start, pull }));
        };
        expect(await outcomeOf(open, handle)).to.eql({ error: boom, aborted: true });
      }
    });
  }

  it('is that of a failed body, for a first callback that is added after the end', async () => {
    const ended = gate();
    const server = await serveWith((ctx) => {
      ctx.res.on('close', () => severalTurns().then(() => onEnd(ended.open)));
      ctx.body = failing();
    });
    connect(server).resume();
    expect((await ended).error).to.equal(boom);
  });

  it('is why a subclass that awaits the middleware failed to respond', async () => {
    class Custom extends Koa {
      async handleRequest(ctx, middleware) {
        try {
          await middleware(ctx);
          ctx.res.end(JSON.stringify(ctx.body));
        } catch (error) {
          ctx.onerror(error);
        }
      }
    }
    const ended = gate();
    const app = extend(new Custom()).use((ctx) => {
      onEnd(ended.open);
      ctx.body = { n: 1n };
    });
    app.silent = true;
    expect((await send(await serve(app))).status).to.equal(500);
    expect((await ended).error).to.be.instanceOf(TypeError);
  });

  it('is not what middleware caught and passed to ctx.onerror', async () => {
    expect(await outcomeOf(protocols['HTTP/1.1'], (ctx) => ctx.onerror(boom))).to.eql(COMPLETE);
  });

  it('is not that of a lost connection', async () => {
    const losses = {
      'HTTP/1.1': (socket) => socket.resetAndDestroy(),
      'HTTP/2': (it) => it.destroy(boom),
    };
    for (const [protocol, lose] of Object.entries(losses)) {
      const handle = (ctx, client) => {
        once(client, 'data').then(() => lose(client));
        ctx.body = new Readable({ read() {} });
        ctx.body.push('first');
      };
      expect(await outcomeOf(protocols[protocol], handle)).to.eql(ABORTED);
    }
  });
});

describe('an error that Koa throws while it sends the response', () => {
  it('is in the outcome even if ctx is sealed, so that we cannot watch ctx.onerror', async () => {
    const handle = (ctx) => {
      Object.seal(ctx);
      ctx.body = {
        toJSON() {
          throw boom;
        },
      };
    };
    expect(await outcomeOf(protocols['HTTP/1.1'], handle)).to.eql({ error: boom, aborted: false });
  });
});

describe('a response that fails after its headers were sent', () => {
  async function* failingRows() {
    yield randomBytes(100_000);
    await severalTurns();
    throw boom;
  }
  const failures = {
    'a throw after flushHeaders()'(ctx) {
      ctx.flushHeaders();
      throw boom;
    },
    'a throw in a second handleRequest'(ctx) {
      ctx.respond = false;
      ctx.flushHeaders();
      return ctx.app.handleRequest(ctx, () => Promise.reject(boom));
    },
    'a body that cannot be serialized'(ctx) {
      ctx.flushHeaders();
      ctx.body = {
        toJSON() {
          throw boom;
        },
      };
    },
    'a stream that fails midway'(ctx) {
      ctx.body = Readable.from(failingRows());
    },
    'a stream that fails behind compression'(ctx) {
      ctx.body = Readable.from(failingRows());
      ctx.body = ctx.body.pipe(new PassThrough());
    },
    'a stream that fails before the middleware has settled'(ctx) {
      ctx.flushHeaders();
      const source = new PassThrough();
      ctx.body = source;
      ctx.body = source.pipe(new PassThrough());
      return severalTurns(source.destroy(boom));
    },
    'a piped stream whose error goes to ctx.onerror'(ctx) {
      ctx.respond = false;
      Readable.from(failingRows())
        .on('error', (error) => ctx.onerror(error))
        .pipe(ctx.res);
    },
  };

  for (const [failure, handle] of Object.entries(failures)) {
    it(`is closed, so that the client sees the failure, and is reported once: ${failure}`, async () => {
      const outcomes = [];
      const app = createApp().use((ctx) => {
        onEnd((outcome) => outcomes.push(outcome));
        return handle(ctx);
      });
      expect((await rejection(send(await serve(app)))).code).to.equal('ECONNRESET');
      const stream = (await serveHttp2(app)).request();
      expect((await rejection(stream.toArray())).code).to.equal('ERR_HTTP2_STREAM_ERROR');
      await drain({ app });
      expect(app.errors).to.eql([boom, boom]);
      expect(outcomes).to.eql(Array(2).fill({ error: boom, aborted: true }));
    });
  }

  const survivals = {
    'an error listener that ends it'(ctx) {
      ctx.app.on('error', () => ctx.res.end('whole'));
      ctx.flushHeaders();
      throw boom;
    },
    'a rejected waitUntil'(ctx) {
      ctx.flushHeaders();
      ctx.body = new PassThrough();
      waitUntil(Promise.reject(boom));
      void severalTurns().then(() => ctx.body.end('whole'));
    },
    'a throw after res.end()'(ctx) {
      ctx.res.end(Buffer.concat([Buffer.alloc(HUGE.length, ' '), Buffer.from('whole')]));
      throw boom;
    },
    'the error of a body that was replaced'(ctx) {
      ctx.flushHeaders();
      const replaced = new PassThrough();
      ctx.body = replaced;
      ctx.body = new PassThrough();
      replaced.destroy(boom);
      void severalTurns().then(() => ctx.body.end('whole'));
    },
  };
  for (const [name, handle] of Object.entries(survivals)) {
    it(`is not cut off after ${name}`, async () => {
      expect((await send(await serveWith(handle))).text.trim()).to.equal('whole');
    });
  }

  it('is not cut off if middleware outside runInCtx catches the error', async () => {
    const app = new Koa().use(async (ctx) => {
      ctx.flushHeaders();
      await rejection(runInCtx({ ctx }, () => Promise.reject(boom)));
      ctx.body = await severalTurns('whole');
    });
    expect((await send(await serve(app))).text).to.equal('whole');
  });
});
