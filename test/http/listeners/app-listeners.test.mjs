import { errorMonitor, once } from 'node:events';
import { createReadStream } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { drain, extend, onEnd, perRequest, runInCtx, tryCurrentCtx, waitUntil } from 'koa-ambient';
import { fail, job } from '../../support/contract.mjs';
import { standIn } from '../../support/drivers.mjs';
import {
  collectConsoleErrors,
  collectCrashes,
  connect,
  createApp,
  gate,
  rejection,
  send,
  serve,
  severalTurns,
  until,
} from '../../support/http.mjs';
import { boom, KOA_3, protocols } from '../../support/outcome.mjs';
import { countedValue, LISTENER_FORMS } from '../../support/listeners.mjs';

describe("a listener for the app's error event", () => {
  let crashes, logger;
  beforeEach(() => {
    crashes = collectCrashes();
    logger = countedValue();
  });

  const sources = {
    'the handler throws': fail,
    'the body is a missing file': (ctx) => {
      ctx.body = createReadStream('no-such-file');
    },
    'a dispose function fails': () => perRequest(() => 1, { dispose: fail }).get(),
    'an onEnd callback fails': () => onEnd(fail),
    'background work fails': () => waitUntil(severalTurns().then(fail)),
    'late code emits the error': (ctx) => {
      onEnd(() => void sleep(5).then(() => ctx.app.emit('error', boom, ctx)));
    },
    'the body fails in another request': (ctx) => {
      const body = new PassThrough();
      ctx.body = body;
      void job(() => sleep(5).then(() => body.destroy(boom)));
    },
    // Koa 2 does not report a cancelled download.
    ...(KOA_3 && {
      'the client cancels a download': (ctx, client) => {
        ctx.body = new Readable({ read() {} });
        ctx.body.push('first chunk');
        client.once('data', () => client.destroy());
      },
    }),
  };

  for (const [protocol, open] of Object.entries(protocols)) {
    for (const [source, handle] of Object.entries(sources)) {
      for (const [form, createListener] of Object.entries(LISTENER_FORMS)) {
        it(`can use the request's values when ${source}: ${form}, ${protocol}`, async () => {
          const uses = [];
          const app = createApp().use((ctx) => {
            logger.get();
            return handle(ctx, client);
          });
          const use = (_error, ctx) => uses.push([tryCurrentCtx() === ctx, logger.get().disposals]);
          app.on('error', createListener(use, severalTurns));
          const client = await open(app);
          await until(() => app.errors.length > 0);
          await drain({ app });
          expect([uses, crashes]).to.eql([app.errors.map(() => [true, 0]), []]);
          logger.expectEachDisposedOnce();
        });
      }
    }
  }

  it('is covered if it was added before extend, with once, or as an errorMonitor', async () => {
    const uses = [];
    const use = async () => uses.push(await severalTurns().then(() => logger.get().disposals));
    const app = extend(new Koa().once('error', use).on(errorMonitor, use)).use(fail);
    await send(await serve(app));
    await drain({ app });
    expect([uses, app.listenerCount('error'), crashes]).to.eql([[0, 0], 0, []]);
    logger.expectEachDisposedOnce();
  });

  it('is covered in a job of an app that was not extended', async () => {
    const app = new Koa().on('error', () => logger.get());
    await runInCtx({ app }, () => perRequest(() => 1, { dispose: fail }).get());
    expect(crashes).to.eql([]);
    logger.expectEachDisposedOnce();
  });

  it('shares a value that it creates before the end with the rest of the request', async () => {
    const app = createApp().on('error', () => logger.get());
    const disposals = await runInCtx({ app }, async (ctx) => {
      app.emit('error', boom, ctx);
      return severalTurns().then(() => logger.get().disposals);
    });
    expect([disposals, logger.created.length]).to.eql([0, 1]);
    logger.expectEachDisposedOnce();
  });

  it('does not delay the disposal of a value that it does not use', async () => {
    const [connection, released] = [countedValue(), gate()];
    const app = createApp().on('error', async () => released);
    app.use(() => {
      onEnd(() => released.open(connection.created[0].disposals));
      connection.get();
      return fail();
    });
    await send(await serve(app));
    expect(await released).to.equal(1);
  });

  it('runs outside the transaction that emitted the error', async () => {
    const { database, rows } = standIn();
    const app = createApp().on('error', async () => {
      await sleep(5);
      await database.get().insert('logged');
    });
    const work = (ctx) => () => {
      app.emit('error', boom, ctx);
      return fail();
    };
    await rejection(runInCtx({ app }, (ctx) => database.run(work(ctx))));
    expect([rows, crashes]).to.eql([['logged'], []]);
  });

  for (const [cause, causeError] of Object.entries({
    'a value whose dispose fails': perRequest(() => 1, { dispose: fail }).get,
    'an onEnd callback that fails': () => onEnd(fail),
    'background work that fails': () => waitUntil(fail()),
  })) {
    it(`starts no endless loop with ${cause}`, async () => {
      const printed = collectConsoleErrors();
      const first = new Error('first');
      const app = createApp().on('error', causeError);
      await runInCtx({ app }, () => onEnd(() => Promise.reject(first)));
      expect([app.errors, printed.length, crashes]).to.eql([[first, boom], 1, []]);
      expect(printed[0]).to.include('boom');
    });
  }

  for (const [form, createListener] of Object.entries(LISTENER_FORMS)) {
    it(`does not hide the original error behind one of ours: ${form}`, async () => {
      const printed = collectConsoleErrors();
      const { run, get } = standIn().database;
      const ours = await rejection(job(() => run(() => void run(gate))));
      const throwOurs = () => {
        get();
        throw ours;
      };
      const app = extend(new Koa()).on('error', createListener(throwOurs, severalTurns));
      const { status } = await send(await serve(app.use(() => Promise.reject(new Error('first')))));
      await drain({ app });
      expect([status, crashes, printed.length]).to.eql([500, [], 2]);
      expect(printed.join()).to.match(/first[^]*Rolled back/);
    });
  }

  for (const [name, create] of Object.entries({ Koa: () => new Koa(), extended: createApp })) {
    describe(`in the ${name} app`, () => {
      const own = new Error('own');

      async function crashesWith(listener) {
        const app = create().on('error', listener).use(fail);
        connect(await serve(app));
        await once(app, 'error');
        await severalTurns();
        return crashes;
      }

      it('throws its own error', async () => {
        const app = create().on('error', () => {
          throw own;
        });
        await job((ctx) => expect(() => app.emit('error', boom, ctx)).to.throw(own));
      });

      it('rejects with its own error', async () => {
        expect(await crashesWith(async () => Promise.reject(own))).to.eql([own]);
      });

      it('may return a promise whose rejection the app handles elsewhere', async () => {
        collectConsoleErrors();
        const handled = Promise.reject(own);
        handled.catch(() => {});
        expect(await crashesWith(() => handled)).to.eql([]);
      });

      it('is not needed for emit to throw', async () => {
        const app = create().removeAllListeners('error');
        await job((ctx) => expect(() => app.emit('error', boom, ctx)).to.throw(boom));
      });
    });
  }
});

describe('a listener for another event of the app', () => {
  for (const [form, createListener] of Object.entries(LISTENER_FORMS)) {
    it(`sends our error to the error event: ${form}`, async () => {
      const crashes = collectCrashes();
      const app = createApp().on('audit', createListener(countedValue().get));
      await runInCtx({ app }, () => void setTimeout(() => app.emit('audit'), 5));
      await until(() => app.errors.length + crashes.length > 0);
      expect([app.errors.map(({ code }) => code), crashes]).to.eql([['ERR_CTX_ENDED'], []]);
    });
  }

  it('throws our error outside a request, where it is a mistake in the program', () => {
    const app = createApp().on('audit', countedValue().get);
    expect(() => app.emit('audit')).to.throw('found no request context');
  });
});
