import { Duplex, PassThrough, Readable, Transform } from 'node:stream';
import { expect } from 'chai';
import Koa from 'koa';
import { drain, onEnd, runInCtx, tryCurrentCtx, withState } from 'koa-ambient';
import { fail } from '../../support/contract.mjs';
import {
  collectCrashes,
  createApp,
  gate,
  send,
  serve,
  severalTurns,
  until,
} from '../../support/http.mjs';
import { countedValue, LISTENER_FORMS } from '../../support/listeners.mjs';
import { boom, protocols } from '../../support/outcome.mjs';

describe('a listener on a body stream', () => {
  let crashes, logger, ended;
  beforeEach(() => {
    crashes = collectCrashes();
    logger = countedValue();
    ended = gate();
  });

  /** Starts an event stream, which the client leaves after the first event. */
  async function leaveEventStream(open, event, listener) {
    const app = createApp().use((ctx) => {
      onEnd(ended.open);
      logger.get();
      const destroy = (error, done) => done(event === 'error' ? boom : error);
      ctx.body = new PassThrough({ destroy }).on(event, listener);
      ctx.body.write('event');
    });
    const client = await open(app);
    client.once('data', () => client.destroy());
    return app;
  }

  for (const [protocol, open] of Object.entries(protocols)) {
    for (const event of ['close', 'error']) {
      it(`gets the request's value in ${event} after a client disconnect: ${protocol}`, async () => {
        const seen = [];
        const listener = () => seen.push(logger.get().disposals);
        const app = await leaveEventStream(open, event, listener);
        await until(() => seen.length + crashes.length > 0);
        await drain({ app });
        expect([seen, logger.created, crashes]).to.eql([[0], [{ disposals: 1 }], []]);
      });

      for (const form of ['an async function', 'a function that returns a promise']) {
        it(`reports our error in ${event} after the end: ${form}, ${protocol}`, async () => {
          const listener = LISTENER_FORMS[form](logger.get, () => ended);
          const app = await leaveEventStream(open, event, listener);
          const isReported = () => app.errors.some(({ code }) => code === 'ERR_CTX_ENDED');
          await until(() => isReported() || crashes.length > 0);
          expect(crashes).to.eql([]);
        });
      }
    }

    it(`throws the app's own error: ${protocol}`, async () => {
      const listener = LISTENER_FORMS['an async function'](fail);
      await leaveEventStream(open, 'close', listener);
      await until(() => crashes.length > 0);
      expect(crashes).to.eql([boom]);
    });
  }

  for (const [who, call] of Object.entries({
    'another request': (stop) => runInCtx({}, stop),
    'code outside any request': (stop) => stop(),
  })) {
    for (const [event, stop] of Object.entries({
      close: (body) => body.end(),
      error: (body) => body.destroy(boom),
    })) {
      it(`gets its own request's value in ${event} if ${who} stops the stream`, async () => {
        const started = gate();
        const seen = [];
        const app = createApp().use((ctx) => {
          const own = logger.get();
          ctx.body = new PassThrough().on(event, () => seen.push(logger.get() === own));
          started.open(ctx.body);
        });
        const response = send(await serve(app)).catch(() => {});
        const body = await started;
        await until(() => body.readableFlowing);
        await call(() => stop(body));
        await response;
        await drain({ app });
        expect([seen, crashes]).to.eql([[true], []]);
      });
    }
  }

  it('is called as in plain Koa, and an error without a listener is thrown', async () => {
    async function exercise(app) {
      const log = gate();
      app.use((ctx) => {
        const body = new PassThrough();
        const keys = Object.keys(body);
        ctx.body = body;
        const calls = [];
        body.once('close', function (...args) {
          calls.push([this === body, args]);
        });
        calls.push(body.emit('close', 1), Object.keys(body).length - keys.length);
        body.removeAllListeners('error');
        expect(() => body.emit('error', boom)).to.throw(boom);
        log.open(calls);
        ctx.body = 'done';
      });
      expect((await send(await serve(app))).text).to.equal('done');
      return log;
    }
    expect(await exercise(createApp())).to.eql(await exercise(new Koa()));
  });

  it('is wrapped once, and belongs to no request, if the stream is only piped', async () => {
    const live = new PassThrough();
    const emits = new Set();
    const app = createApp().use((ctx) => {
      ctx.respond = false;
      live.pipe(ctx.res);
      emits.add(live.emit);
      live.unpipe(ctx.res);
      ctx.res.end();
    });
    const server = await serve(app);
    await Promise.all([send(server), send(server)]);
    const seen = gate();
    live.on('close', () => seen.open(tryCurrentCtx())).destroy();
    expect([emits.size, await seen]).to.eql([1, undefined]);
  });
});

describe('a stream in ctx.body', () => {
  const user = () => tryCurrentCtx()?.path;
  const streams = {
    'transform and flush': () =>
      new Transform({
        transform: (_, __, done) => done(null, user()),
        flush: (done) => done(null, user()),
      }),
    'a listener and final': () => {
      const body = new Duplex({ read() {}, write: (_, __, done) => done(), final });
      function final(done) {
        body.push(user());
        body.push(null);
        done();
      }
      return body.on('item', () => body.push(user()));
    },
    read: () => {
      let isStarted = false;
      const body = new Readable({
        read() {
          if (!isStarted) return;
          body.push(user().repeat(2));
          body.push(null);
        },
      });
      body.end = () => {
        isStarted = true;
        body.push('');
        body.read(0);
      };
      return body;
    },
  };

  it('sees the state of the withState in which it became the body', async () => {
    const app = createApp().use((ctx) => {
      async function* rows() {
        yield ctx.state.shop;
        yield await severalTurns().then(() => ctx.state.shop);
      }
      ctx.state.shop = 'north';
      withState({ shop: 'south' }, () => {
        ctx.body = Readable.from(rows());
      });
    });
    expect((await send(await serve(app))).text).to.equal('southsouth');
  });

  for (const [name, create] of Object.entries(streams)) {
    it(`runs ${name} in its own request, whoever drives it`, async () => {
      const bodies = [];
      const app = createApp().use((ctx) => {
        if (ctx.path !== '/writer') {
          ctx.body = create();
          bodies.push(ctx.body);
          return;
        }
        for (const body of bodies) {
          body.emit('item');
          body.end('item');
        }
      });
      const server = await serve(app);
      const paths = Array.from({ length: 20 }, (_, n) => `/user${n}`);
      const responses = Promise.all(paths.map((path) => send(server, { path })));
      await until(() => bodies.length === 20 && bodies.every((body) => body.readableFlowing));
      await send(server, { path: '/writer' });
      expect((await responses).map(({ text }) => text)).to.eql(paths.map((path) => path.repeat(2)));
    });
  }
});
