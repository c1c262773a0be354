import { once } from 'node:events';
import { Readable } from 'node:stream';
import { expect } from 'chai';
import Koa from 'koa';
import { extend, onEnd } from 'koa-ambient';
import { connect, gate, send, serve, serveWith, severalTurns } from '../support/http.mjs';
import { ABORTED, boom, COMPLETE, KOA_3, outcomeOf, protocols } from '../support/outcome.mjs';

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
