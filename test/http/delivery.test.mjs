import { once } from 'node:events';
import http2 from 'node:http2';
import { PassThrough } from 'node:stream';
import { setImmediate as tick } from 'node:timers/promises';
import { bodyParser } from '@koa/bodyparser';
import { expect } from 'chai';
import { onEnd } from 'koa-ambient';
import { createApp, gate, serveHttp2, severalTurns, until } from '../support/http.mjs';
import { ABORTED, COMPLETE, HUGE, outcomeOf, protocols } from '../support/outcome.mjs';

describe('a client that leaves before the body has ended', () => {
  const ways = {
    'a stream': (ctx, length, chunks) => {
      ctx.body = new PassThrough();
      ctx.length = length;
      for (const chunk of chunks) ctx.body.write(chunk);
    },
    'res.write': (ctx, length, chunks) => {
      ctx.respond = false;
      ctx.res.writeHead(200, { 'Content-Length': length });
      for (const chunk of chunks) ctx.res.write(chunk);
    },
  };

  for (const [protocol, open] of Object.entries(protocols)) {
    for (const [way, respond] of Object.entries(ways)) {
      const leaveAt = (length, chunks, isEnough) =>
        outcomeOf(open, (ctx, client) => {
          client.on('data', (data) => {
            if (isEnough(String(data))) client.destroy();
          });
          respond(ctx, length, chunks);
        });

      it(`has aborted only if bytes are missing, with ${way} over ${protocol}`, async () => {
        const chunks = ['é', Buffer.from('$')];
        const sawLast = (text) => text.endsWith('$');
        expect(await leaveAt(3, chunks, sawLast)).to.eql(COMPLETE);
        expect(await leaveAt(4, chunks, sawLast)).to.eql(ABORTED);
        expect(await leaveAt(HUGE.length, [HUGE], () => true)).to.eql(ABORTED);
      });
    }

    it(`changes nothing about the last write over ${protocol}`, async () => {
      for (const args of [['ab'], ['6162', 'hex']]) {
        const handle = async (ctx) => {
          ctx.respond = false;
          ctx.length = 2;
          await new Promise((written) => ctx.res.write(...args, written));
          ctx.res.end();
        };
        expect(await outcomeOf(open, handle)).to.eql(COMPLETE);
      }
    });
  }
});

describe('an HTTP/2 HEAD request whose handler is still running', () => {
  const head = (app) => protocols['HTTP/2'](app, 'HEAD');

  it('is complete once its headers have been sent', async () => {
    for (const sendHeaders of [(ctx) => ctx.flushHeaders(), (ctx) => ctx.res.writeHead(200)]) {
      const handle = (ctx) => {
        sendHeaders(ctx);
        return once(ctx.res.stream, 'close');
      };
      expect(await outcomeOf(head, handle)).to.eql(COMPLETE);
    }
  });

  it('is aborted if the client leaves before that', async () => {
    const handle = (ctx, client) => {
      client.destroy();
      return once(ctx.res.stream, 'close');
    };
    expect(await outcomeOf(head, handle)).to.eql(ABORTED);
  });
});

describe('an HTTP/2 upload that is left unread', () => {
  async function upload(app) {
    const session = await serveHttp2(app);
    const headers = { ':method': 'POST', 'content-type': 'application/json' };
    const stream = session.request(headers).on('error', () => {});
    const [response] = await once(stream.end(Buffer.alloc(3_000_000, ' ')).resume(), 'response');
    expect(response[':status']).to.equal(413);
    return stream;
  }

  it('ends the request with the response, and not as aborted', async () => {
    const ended = gate();
    const app = createApp().use((ctx, next) => {
      const { signal } = ctx;
      onEnd((outcome) => ended.open({ ...outcome, signal, res: ctx.res }));
      return next();
    });
    const stream = await upload(app.use(bodyParser()));
    const { error, aborted, signal, res } = await ended;
    stream.close(http2.constants.NGHTTP2_CANCEL);
    await once(res, 'close');
    expect([error.status, aborted, signal.aborted]).to.eql([413, false, false]);
  });

  it('is not aborted for an onEnd callback that is added after the client has cancelled', async () => {
    const ended = gate();
    let response;
    const app = createApp().use((ctx, next) => {
      response = ctx.res.stream;
      once(ctx.res, 'close').then(() => onEnd(ended.open));
      return next();
    });
    const stream = await upload(app.use(bodyParser()));
    await until(() => response.writableFinished);
    stream.close(http2.constants.NGHTTP2_CANCEL);
    expect(await ended).to.include({ aborted: false });
  });
});

describe('an HTTP/2 stream that the app closes after its response', () => {
  for (const method of ['GET', 'POST']) {
    it(`is sent whole, also with an onEnd callback that is added then: ${method}`, async () => {
      const ended = gate();
      const app = createApp().use(async (ctx) => {
        ctx.respond = false;
        ctx.req.resume();
        ctx.res.end(Buffer.alloc(2_000_000));
        ctx.res.stream.close();
        onEnd(ended.open);
      });
      const stream = (await serveHttp2(app)).request({ ':method': method }).end();
      // The client reads nothing yet, so the response is still pending when the server checks it.
      await once(stream, 'response');
      await severalTurns();
      expect(Buffer.concat(await stream.toArray()).length).to.equal(2_000_000);
      expect(await ended).to.eql(COMPLETE);
    });
  }
});

describe('an HTTP/2 stream that ends normally', () => {
  for (const method of ['GET', 'POST']) {
    it(`is spared the later check for a reset: ${method}`, async () => {
      let stateReads = 0;
      const open = async (app) => (await protocols['HTTP/2'](app, method)).end();
      const handle = (ctx) => {
        const { stream } = ctx.res;
        Object.defineProperty(stream, 'state', {
          get() {
            stateReads++;
            return Reflect.get(Object.getPrototypeOf(stream), 'state', stream);
          },
        });
        ctx.body = 'done';
      };
      expect(await outcomeOf(open, handle)).to.eql(COMPLETE);
      await tick();
      expect(stateReads).to.equal(0);
    });
  }
});

describe('an HTTP/2 reset with NO_ERROR, while the upload is paused,', () => {
  for (const [when, respond] of Object.entries({
    'before the response': () => {},
    'during a write': (res) => res.write(HUGE),
    'after the response has ended': (res) => res.end(HUGE),
  })) {
    it(`ends the request: ${when}`, async () => {
      const upload = async (app) => (await protocols['HTTP/2'](app, 'POST')).end(HUGE);
      const handle = async (ctx, client) => {
        ctx.req.once('data', () => ctx.req.pause());
        await until(() => ctx.req.isPaused());
        // Once `req` is full, the rest of the upload stays unread in the stream beneath it.
        const { stream } = ctx.req;
        await until(() => stream.isPaused() && stream.readableLength > 0);
        ctx.respond = false;
        respond(ctx.res);
        client.destroy();
      };
      expect(await outcomeOf(upload, handle)).to.eql(ABORTED);
    });
  }
});
