import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import http from 'node:http';
import { PassThrough } from 'node:stream';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { drain, onEnd } from 'koa-ambient';
import { fail } from '../../support/contract.mjs';
import { standIn } from '../../support/drivers.mjs';
import {
  captureTimers,
  collectConsoleErrors,
  collectCrashes,
  connect,
  createApp,
  during,
  gate,
  heapAfterCollection,
  listen,
  send,
  serve,
  serveHttp2,
  severalTurns,
  until,
} from '../../support/http.mjs';
import { countedValue, LISTENER_FORMS } from '../../support/listeners.mjs';
import { boom, protocols } from '../../support/outcome.mjs';

/** Each starts an upload of two bytes, and sends none of them yet. */
const uploads = {
  async 'HTTP/1.1'(app) {
    const head = 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n';
    return connect(await serve(app), head).resume();
  },
  'HTTP/2': (app) => protocols['HTTP/2'](app, 'POST'),
};

describe('a listener on ctx.req or ctx.res', () => {
  let crashes, logger;
  beforeEach(() => {
    crashes = collectCrashes();
    logger = countedValue();
  });

  async function expectReported(app) {
    await until(() => app.errors.length + crashes.length > 0);
    await drain({ app });
    expect([app.errors.map(({ code }) => code), crashes]).to.eql([['ERR_CTX_ENDED'], []]);
  }

  it('gets a usable value in close listeners that are added in and after a transaction', async () => {
    const { database } = standIn();
    const seen = [];
    const app = createApp().use(async (ctx) => {
      const listener = LISTENER_FORMS['an async function'](() => seen.push(logger.get().disposals));
      await database.run(() => ctx.req.on('close', listener));
      ctx.req.on('close', listener);
    });
    await send(await serve(app));
    await until(() => seen.length + app.errors.length === 2);
    await drain({ app });
    expect([seen, app.errors]).to.eql([[0, 0], []]);
    logger.expectEachDisposedOnce();
  });

  it('reports our error once from a wrapped close listener that was added in a transaction', async () => {
    const { database } = standIn();
    const listener = LISTENER_FORMS['a function that returns a promise'](database.get);
    const app = createApp().use((ctx) => database.run(() => void ctx.req.on('close', listener)));
    await send(await serve(app));
    await until(() => app.errors.length + crashes.length > 0);
    await drain({ app });
    expect([app.errors.map(({ code }) => code), crashes]).to.eql([['ERR_TRANSACTION_ENDED'], []]);
  });

  it('gets a value in a close event that is replayed after the end', async () => {
    const [arrived, used] = [gate(), gate()];
    const app = createApp().use(async (ctx) => {
      arrived.open();
      await once(ctx.res, 'close');
      const readLate = () => ctx.req.on('close', () => used.open(logger.get().disposals)).resume();
      onEnd(() => void setImmediate(readLate));
    });
    const client = await uploads['HTTP/1.1'](app);
    await arrived;
    client.destroy();
    expect(await used).to.equal(0);
    await drain({ app });
    logger.expectEachDisposedOnce();
  });

  it("is guarded in the end event of an unread upload, beside Node's own listener", async () => {
    const app = createApp().use((ctx) => {
      logger.get();
      ctx.req.on('end', () => logger.get());
      ctx.status = 413;
    });
    const client = await uploads['HTTP/1.1'](app);
    await until(() => logger.created[0]?.disposals);
    client.write('ab');
    await expectReported(app);
  });

  for (const [protocol, open] of Object.entries(protocols)) {
    for (const [ending, end] of Object.entries({
      'the client disconnects': (ctx, client) => client.destroy(),
      'the server ends the stream': (ctx) => ctx.res.end(),
    })) {
      it(`gets the request's value in close on req when ${ending}: ${protocol}`, async () => {
        const used = gate();
        const app = createApp().use((ctx) => {
          const own = logger.get();
          ctx.respond = false;
          ctx.res.write('event');
          ctx.req.on('close', () => used.open([logger.get() === own, own.disposals]));
          client.once('data', () => end(ctx, client));
        });
        const client = await open(app);
        expect(await used).to.eql([true, 0]);
        await drain({ app });
        logger.expectEachDisposedOnce();
      });
    }

    it(`can use values in an async close listener on req, and drain waits: ${protocol}`, async () => {
      const [uses, closed] = [[], gate()];
      const app = createApp().use((ctx) => {
        ctx.req.on('close', async () => {
          closed.open();
          await severalTurns();
          uses.push(logger.get().disposals);
        });
      });
      await open(app);
      await closed;
      await drain({ app });
      expect([uses, app.errors]).to.eql([[0], []]);
      logger.expectEachDisposedOnce();
    });

    for (const [wrapper, wrap] of Object.entries({
      'Function.prototype.bind': (listener) => listener.bind(null),
      'AsyncLocalStorage.bind': (listener) => AsyncLocalStorage.bind(listener),
      'a tracing library': (listener) => () => new AsyncLocalStorage().run('span', listener),
    })) {
      it(`keeps the values of a close listener that ${wrapper} has wrapped: ${protocol}`, async () => {
        const [uses, closed, printed] = [[], gate(), collectConsoleErrors()];
        const app = createApp().use((ctx) => {
          const own = logger.get();
          async function listener() {
            closed.open();
            await severalTurns();
            uses.push(own.disposals, logger.get() === own);
            throw boom;
          }
          ctx.req.on('close', wrap(listener));
        });
        await open(app);
        await closed;
        await drain({ app });
        expect([uses, printed, app.errors, crashes]).to.eql([[0, true], [boom], [], []]);
        logger.expectEachDisposedOnce();
      });
    }

    it(`can use values in close on req, when an upload outlasts the response: ${protocol}`, async () => {
      const [used, ended] = [gate(), gate()];
      const app = createApp().use((ctx) => {
        onEnd(ended.open);
        ctx.req.on('close', () => used.open(logger.get().disposals)).resume();
        ctx.status = 413;
      });
      const client = await uploads[protocol](app);
      await ended;
      client.end('ab');
      expect(await used).to.equal(0);
      await drain({ app });
      logger.expectEachDisposedOnce();
    });

    const forms = {
      ...LISTENER_FORMS,
      'a bound async function': (use) => AsyncLocalStorage.bind(async () => use()),
    };
    for (const [form, createListener] of Object.entries(forms)) {
      it(`reports our error if the client sends more after a 413: ${form}, ${protocol}`, async () => {
        const [ended, next] = [gate(), gate()];
        const app = createApp().use((ctx) => {
          onEnd(ended.open);
          ctx.req.on('data', createListener(logger.get)).on('data', next.open);
          ctx.status = 413;
        });
        const client = await uploads[protocol](app);
        await ended;
        client.write('a');
        await next;
        await expectReported(app);
      });
    }

    for (const event of ['finish', 'close']) {
      it(`reports our error in an async ${event} listener on res: ${protocol}`, async () => {
        const ended = gate();
        const app = createApp().use((ctx) => {
          onEnd(ended.open);
          ctx.res.once(
            event,
            LISTENER_FORMS['an async function'](logger.get, () => ended),
          );
        });
        await open(app);
        await expectReported(app);
      });
    }

    for (const [name, event] of [
      ['res', 'close'],
      ['res', 'finish'],
      ['req', 'close'],
    ]) {
      it(`does not keep the request from ending if it throws in ${event} on ${name}: ${protocol}`, async () => {
        const ended = gate();
        const app = createApp().use((ctx) => {
          onEnd(ended.open);
          ctx[name].on(event, () => {
            throw boom;
          });
        });
        await open(app);
        await ended;
        await until(() => crashes.length > 0);
        await drain({ app });
        expect([crashes, app.errors]).to.eql([[boom], []]);
      });
    }
  }

  it('is covered if it was added before Koa, under an emit that a library has wrapped', async () => {
    const [seen, ended] = [[], gate()];
    const app = createApp().use(() => onEnd(ended.open));
    const server = http.createServer((req, res) => {
      const { emit } = res;
      res.emit = function (event, ...args) {
        seen.push(event);
        return emit.call(this, event, ...args);
      };
      res.on(
        'finish',
        LISTENER_FORMS['an async function'](logger.get, () => ended),
      );
      app.callback()(req, res);
    });
    await send(await listen(server));
    await expectReported(app);
    expect(seen).to.include.members(['finish', 'close']);
  });

  it('is called, counted and removed as in plain Koa', async () => {
    function exercise({ req }) {
      const log = [];
      const names = () => req.listeners('custom').map(({ name }) => name);
      function first(...args) {
        log.push([this === req, args, names()]);
        req.off('custom', third).on('custom', added);
      }
      const second = () => log.push('second');
      const third = () => log.push('third');
      const added = () => log.push('added');
      req.on('custom', first).once('custom', second).on('custom', third);
      log.push(req.emit('custom', 1, 2), names(), req.emit('custom'), req.emit('other'));
      return log;
    }
    const plain = gate();
    await send(await serve(new Koa().use((ctx) => plain.open(exercise(ctx)))));
    expect(await during(exercise)).to.eql(await plain);
  });

  it("prints the app's own rejection, once we have had to catch the promise", async () => {
    const printed = collectConsoleErrors();
    const { req, app } = await during((ctx) => ctx);
    await drain({ app });
    req.on('custom', () => tick().then(logger.get).catch(fail)).emit('custom');
    await until(() => printed.length > 0);
    expect([printed, app.errors, crashes]).to.eql([[boom], [], []]);
  });

  it('may return a promise for each chunk of an endless upload', async () => {
    function sendChunks(req) {
      for (let count = 0; count < 20_000; count++) req.emit('custom');
    }
    await during(async ({ req }) => {
      req.on('custom', () => Promise.resolve());
      const before = heapAfterCollection();
      for (let round = 0; round < 3; round++) {
        sendChunks(req);
        // No event says that the finalization callbacks have run.
        await until(() => heapAfterCollection() - before < 1_500_000, 'the memory to be freed');
      }
    });
  });
});

describe('a stream that is piped to many clients', () => {
  async function listenersLeft(app, ms) {
    const timers = captureTimers(ms);
    const live = new PassThrough().setMaxListeners(0);
    const responses = [];
    app.use((ctx) => {
      ctx.respond = false;
      responses.push(once(live.pipe(ctx.res), 'close'));
      live.write('event');
    });
    const session = await serveHttp2(app);
    const server = await serve(app);
    for (const open of [() => connect(server), () => session.request()]) {
      const client = open();
      await once(client, 'data');
      client.destroy();
      await responses.at(-1);
    }
    await tick();
    timers.fire();
    return [live.listenerCount('error'), live.listenerCount('close')];
  }

  it('keeps no listener for a client that has gone', async () => {
    expect(await listenersLeft(createApp(), 2000)).to.eql(await listenersLeft(new Koa(), 2000));
  });

  it('keeps none either if endTimeout ends the request first', async () => {
    expect(await listenersLeft(createApp({}, { endTimeout: 1234 }), 1234)).to.eql([0, 0]);
  });
});
