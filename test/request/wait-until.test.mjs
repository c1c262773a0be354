import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { currentCtx, drain, onEnd, perRequest, runInCtx, waitUntil, withState } from 'koa-ambient';
import {
  createApp,
  gate,
  isPending,
  rejection,
  send,
  serve,
  serveWith,
  severalTurns,
  until,
} from '../support/http.mjs';
import { boom, COMPLETE } from '../support/outcome.mjs';

describe('waitUntil()', () => {
  let log;
  beforeEach(() => {
    log = [];
  });
  const connection = perRequest(() => 'connection', { dispose: () => log.push('released') });
  const use = () => log.push(`used ${connection.get()}`);

  it('holds the end and not the response, also for nested background work', async () => {
    const answered = gate();
    const server = await serveWith((ctx) => {
      onEnd(() => log.push('hook'));
      const work = answered.then(() => {
        use();
        waitUntil(severalTurns().then(use));
      });
      waitUntil(work);
      ctx.body = 'saved';
    });
    expect((await send(server)).text).to.equal('saved');
    await severalTurns();
    answered.open();
    await drain({ app: server.app });
    expect(log).to.eql(['used connection', 'used connection', 'released', 'hook']);
  });

  it('keeps the values of a handler that a timeout has raced past', async () => {
    const slow = gate();
    const app = createApp().use(async (ctx, next) => {
      const handled = next();
      await Promise.race([handled, sleep(5)]);
      waitUntil(handled);
      ctx.status = 503;
    });
    app.use(() => {
      use();
      return slow.then(use);
    });
    const server = await serve(app);
    expect((await send(server)).status).to.equal(503);
    await severalTurns();
    slow.open();
    await drain({ app });
    expect(log).to.eql(['used connection', 'used connection', 'released']);
  });

  it('reports a rejection with the ctx and its values, and does not pass it to onEnd callbacks', async () => {
    const answered = gate();
    const server = await serveWith(() => {
      onEnd((outcome) => log.push(outcome));
      waitUntil(answered.then(() => Promise.reject(boom)));
    });
    server.app.on('error', (error, ctx) => {
      log.push(error, ctx === currentCtx());
      use();
    });
    await send(server);
    await severalTurns();
    answered.open();
    await drain({ app: server.app });
    expect(log).to.eql([boom, true, 'used connection', 'released', COMPLETE]);
  });

  it('lets code that awaits the same promise add more background work', async () => {
    await runInCtx({}, () => {
      const first = sleep(5);
      waitUntil(first);
      first.then(() => {}).then(() => waitUntil(severalTurns().then(use)));
    });
    expect(log).to.eql(['used connection', 'released']);
  });

  it('makes a job settle after it, and starts a lazy thenable in its branch', async () => {
    const lazy = {
      then(resolve) {
        log.push(currentCtx().state.step);
        resolve();
      },
    };
    const job = () => {
      withState({ step: 'lazy' }, () => waitUntil(lazy));
      waitUntil(severalTurns().then(use));
      return 'result';
    };
    expect(await runInCtx({}, job)).to.equal('result');
    expect(log).to.eql(['lazy', 'used connection', 'released']);
  });

  for (const [when, later] of [
    ['in an onEnd callback', onEnd],
    [
      'after the request has ended',
      (fn) => {
        until(() => log.includes('released')).then(fn);
      },
    ],
  ]) {
    it(`${when}, restores no disposed value, but its error is reported and drain waits for it`, async () => {
      const [started, resumed] = [gate(), gate()];
      const server = await serveWith(() => {
        later(() => {
          waitUntil(resumed.then(use));
          started.open();
        });
        use();
      });
      await send(server);
      await started;
      const drained = drain({ app: server.app });
      expect(await isPending(drained)).to.equal(true);
      resumed.open();
      await drained;
      expect(server.app.errors.map(({ code }) => code)).to.eql(['ERR_CTX_ENDED']);
      expect(log).to.eql(['used connection', 'released']);
    });
  }

  it('names its misuse', async () => {
    expect(() => waitUntil(sleep(1))).to.throw('waitUntil() found no request context');
    const job = runInCtx({ app: createApp() }, () => waitUntil(async () => {}));
    expect((await rejection(job)).message).to.match(/work cannot be .*Pass a promise/);
  });
});
