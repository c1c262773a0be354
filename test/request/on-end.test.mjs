import { once } from 'node:events';
import http from 'node:http';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { currentCtx, onEnd, perRequest, withState } from 'koa-ambient';
import {
  connect,
  contextOf,
  createApp,
  during,
  gate,
  listen,
  send,
  serveWith,
  until,
} from '../support/http.mjs';
import { ABORTED, boom, COMPLETE, HUGE, outcomeOf, protocols } from '../support/outcome.mjs';

describe('onEnd()', () => {
  for (const [protocol, open] of Object.entries(protocols)) {
    describe(`over ${protocol}`, () => {
      it('reports a complete response', async () => {
        for (const body of ['ok', null, HUGE, Readable.from(['a', 'b'])]) {
          const handle = (ctx) => {
            ctx.body = body;
          };
          expect(await outcomeOf(open, handle)).to.eql(COMPLETE);
        }
      });

      it('reports what the middleware threw', async () => {
        expect(await outcomeOf(open, () => Promise.reject(boom))).to.eql({
          ...COMPLETE,
          error: boom,
        });
      });

      it('reports a client that leaves while the handler works', async () => {
        const handle = async (ctx, client) => {
          client.destroy();
          await once(ctx.signal, 'abort');
          ctx.body = 'too late';
        };
        expect(await outcomeOf(open, handle)).to.eql(ABORTED);
      });

      it('reports a client that leaves in the middle of the body', async () => {
        for (const body of [HUGE, Readable.from([HUGE, HUGE])]) {
          const handle = (ctx, client) => {
            client.once('data', () => client.destroy());
            ctx.body = body;
          };
          expect(await outcomeOf(open, handle)).to.eql(ABORTED);
        }
      });

      it('reports a body that fails', async () => {
        const handle = (ctx) => {
          ctx.body = new Readable({
            read() {
              this.destroy(boom);
            },
          });
        };
        expect((await outcomeOf(open, handle)).error).to.equal(boom);
      });
    });
  }

  it('ends an HTTP/2 HEAD request, answered or reset', async () => {
    const open = (app) => protocols['HTTP/2'](app, 'HEAD');
    expect(await outcomeOf(open, (ctx) => ctx.res.end())).to.eql(COMPLETE);
    const reset = (ctx, client) => {
      client.destroy();
      return once(ctx.signal, 'abort');
    };
    expect(await outcomeOf(open, reset)).to.eql(ABORTED);
  });

  it('reports the error that the response was destroyed with', async () => {
    const destroy = (ctx) => {
      ctx.res.destroy(boom);
    };
    expect(await outcomeOf(protocols['HTTP/1.1'], destroy)).to.eql({ error: boom, aborted: true });
  });

  it('reports a body that cannot be serialised', async () => {
    const { error } = await outcomeOf(protocols['HTTP/1.1'], (ctx) => {
      ctx.body = { n: 1n };
    });
    expect(error).to.be.instanceOf(TypeError);
  });

  it('leaves error unset where middleware caught it', async () => {
    const handle = (ctx) => Promise.reject(boom).catch(() => ctx.app.emit('error', boom, ctx));
    expect(await outcomeOf(protocols['HTTP/1.1'], handle)).to.eql(COMPLETE);
  });

  it("runs after Koa's error event, also after a client disconnect", async () => {
    const errorsSeen = gate();
    await outcomeOf(protocols['HTTP/1.1'], async (ctx, client) => {
      onEnd(() => errorsSeen.open([...ctx.app.errors]));
      client.destroy();
      await once(ctx.signal, 'abort');
      throw boom;
    });
    expect(await errorsSeen).to.include(boom);
  });

  it('runs onEnd callbacks last in first out, each awaited, whatever fails', async () => {
    const ran = [];
    const server = await serveWith((ctx) => {
      onEnd(() => ran.push(currentCtx() === ctx));
      onEnd(() => Promise.reject('text'));
      onEnd(() => {
        throw boom;
      });
      withState({ name: 'slow' }, () =>
        onEnd(() => sleep(10).then(() => ran.push(ctx.state.name))),
      );
    });
    await send(server);
    await until(() => ran.length === 2);
    expect(ran).to.eql(['slow', true]);
    expect(server.app.errors.map(({ message }) => message)).to.eql([
      'boom',
      "non-error thrown: 'text'",
    ]);
  });

  it('runs an onEnd callback at once if it is added after the request has ended', async () => {
    const seen = gate();
    const addCallback = () => {
      let outcome;
      onEnd((given) => {
        outcome = given;
      });
      seen.open(outcome);
    };
    await during((ctx) => {
      ctx.res.on('close', () => setImmediate(addCallback));
    });
    expect(await seen).to.eql(COMPLETE);
  });

  it('ends pipelined requests whose socket closes before their turn', async () => {
    const release = gate();
    const outcomes = [];
    let arrived = 0;
    const server = await serveWith(async (ctx) => {
      const n = arrived;
      arrived++;
      // Some ask before the socket closes and some after; some are answered already.
      if (n % 3 === 0) await release;
      onEnd((outcome) => outcomes.push(outcome));
      ctx.req.resume();
    });
    const connected = once(server, 'connection');
    const client = connect(server, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(30));
    const [socket] = await connected;
    await until(() => arrived === 30);
    expect(socket.listenerCount('close')).to.be.below(10);
    client.destroy();
    await once(socket, 'close');
    release.open();
    await until(() => outcomes.length === 30);
    expect(outcomes).to.eql(Array(30).fill(ABORTED));
  });

  it("gives onEnd callbacks and listeners of pipelined requests their own ctx in Koa's storage", async () => {
    const seen = [];
    const handle = (ctx) => {
      const check = () => seen.push(ctx.app.currentContext === ctx);
      onEnd(check);
      perRequest(() => 1, { dispose: check }).get();
      ctx.res.on('close', check);
    };
    const server = await serveWith(handle, { asyncLocalStorage: true });
    connect(server, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(3)).resume();
    await until(() => seen.length === 9);
    expect(seen).to.not.include(false);
  });

  it('ends a request that had closed before it reached the app', async () => {
    const ended = gate();
    const callback = createApp()
      .use(() => onEnd(ended.open))
      .callback();
    const server = http.createServer((req, res) => {
      res.on('close', () => setImmediate(callback, req, res));
      client.destroy();
    });
    const client = connect(await listen(server));
    expect(await ended).to.eql(ABORTED);
  });

  it('ends a response that no server closes, as in serverless adapters', async () => {
    const ended = gate();
    const req = Object.assign(new http.IncomingMessage({}), { method: 'GET', url: '/' });
    const res = new http.ServerResponse(req);
    res.assignSocket(new PassThrough().resume());
    await createApp()
      .use(() => onEnd(ended.open))
      .callback()(req, res);
    expect(await ended).to.eql(COMPLETE);
  });

  it('names its misuse', () => {
    expect(() => onEnd(() => {})).to.throw('onEnd() found no request context');
    expect(() => onEnd()).to.throw(TypeError, 'Pass a function');
  });
});

describe('ctx.signal', () => {
  it('is aborted when first read after the client has left', async () => {
    const left = gate();
    const server = await serveWith(async (ctx) => {
      client.destroy();
      await once(ctx.res, 'close');
      setImmediate(left.open, ctx);
    });
    const client = connect(server);
    expect((await left).signal.aborted).to.equal(true);
  });

  it('is not aborted when first read after a complete response', async () => {
    const ctx = await during((ctx) => ctx);
    await until(() => ctx.res.closed);
    expect(ctx.signal.aborted).to.equal(false);
  });

  it('can be read on a ctx that Koa made for no request', () => {
    expect(contextOf(createApp(), {}).signal.aborted).to.equal(false);
  });
});

describe('ctx.startedAt', () => {
  it('is the time of arrival, not of the first read', async () => {
    const before = Date.now();
    await during(async (ctx) => {
      const entered = Date.now();
      await until(() => Date.now() > entered);
      expect(ctx.startedAt).to.be.within(before, entered);
    });
  });
});
