import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import Router from '@koa/router';
import { expect } from 'chai';
import Koa from 'koa';
import { currentCtx, extend, perTenant, tryCurrentCtx, waitUntil, withState } from 'koa-ambient';
import compose from 'koa-compose';
import connect from 'koa-connect';
import mount from 'koa-mount';
import PQueue from 'p-queue';
import { standIn } from '../support/drivers.mjs';
import {
  collectCrashes,
  createApp,
  during,
  gate,
  heapAfterCollection,
  send,
  serve,
  severalTurns,
} from '../support/http.mjs';

const PATHS = Array.from({ length: 20 }, (_, n) => `/user${n}`);
const outside = AsyncResource.bind((fn) => fn());
const answer = (ctx) => {
  ctx.body = currentCtx().originalUrl;
};

/** A limiter that starts once every request is waiting, and so in the context of the last one. */
function limiter() {
  const queue = new PQueue({ concurrency: 1, autoStart: false });
  return (ctx, next) => {
    const done = queue.add(next);
    if (queue.size === PATHS.length) queue.start();
    return done;
  };
}

async function answersOf(server) {
  const responses = await Promise.all(PATHS.map((path) => send(server, { path })));
  return responses.map(({ text }) => text);
}

describe('next(), called in the context of another request or of none,', () => {
  const setUps = {
    'a queue': () => createApp().use(limiter()).use(answer),
    'a callback': () =>
      createApp()
        .use((ctx, next) => outside(next))
        .use(answer),
    'koa-connect': () =>
      createApp()
        .use(connect((req, res, next) => outside(next)))
        .use(answer),
    "a queue just inside an earlier middleware's withState": () =>
      createApp()
        .use((ctx, next) => withState({}, next))
        .use(limiter())
        .use(answer),
    'extend after use': () => extend(new Koa().use(limiter()).use(answer)),
    'a compose option that copies the list': () =>
      createApp({ compose: (list) => compose([...list]) })
        .use(limiter())
        .use(answer),
    'a router': () => createApp().use(new Router().get('/:user', limiter(), answer).routes()),
    'a nested router': () => {
      const inner = new Router().use(limiter()).get('/:user', answer);
      return createApp().use(new Router().use(inner.routes()).routes());
    },
    'a tenant': () => {
      const bootstrap = () => new Koa().use(limiter()).use(answer);
      return createApp().use(perTenant({ key: () => 'north', bootstrap }));
    },
    'a mounted app that is extended': () =>
      createApp().use(mount(createApp().use(limiter()).use(answer))),
    'a mounted app that is extended last': () =>
      createApp().use(
        mount(extend(new Koa().use(new Router().get('/:user', limiter(), answer).routes()))),
      ),
    'a queue before a mounted app': () =>
      createApp()
        .use(limiter())
        .use(mount(new Koa().use(answer))),
    'a queue at the end of a mounted app': () =>
      createApp()
        .use(mount(new Koa().use(limiter())))
        .use(answer),
  };
  for (const [name, create] of Object.entries(setUps)) {
    it(`returns to its own request: ${name}`, async () => {
      expect(await answersOf(await serve(create()))).to.eql(PATHS);
    });
  }

  it('does so for an app that is extended, and a route that is added, while it listens', async () => {
    const router = new Router();
    const app = new Koa().use(router.routes());
    const server = await serve(app);
    extend(app);
    await send(server);
    router.get(
      '/:user',
      (ctx, next) => outside(next),
      (ctx, next) => (tryCurrentCtx() ? next() : null),
    );
    app.use(limiter()).use(answer);
    expect(await answersOf(server)).to.eql(PATHS);
  });

  it("restores the state, the transaction and other libraries' context of its middleware", async () => {
    const { database, root } = standIn();
    const trace = new AsyncLocalStorage();
    const app = createApp({ asyncLocalStorage: true })
      .use((ctx, next) => trace.run(ctx.path, () => withState({ user: ctx.path }, next)))
      .use((ctx, next) => database.run(next))
      .use(limiter())
      .use((ctx) => {
        const seen = [ctx.state.user, trace.getStore(), app.currentContext.path];
        ctx.body = database.get() === root ? 'escaped' : [...new Set(seen)].join();
      });
    expect(await answersOf(await serve(app))).to.eql(PATHS);
  });

  const { database } = standIn();
  const scopes = {
    run: (fn) => database.run(fn),
    savepoint: (fn) => database.savepoint(fn),
    outside: (fn) => database.outside(fn),
    withState: (fn) => withState({ tenant: 'north' }, fn),
  };
  for (const [name, around] of Object.entries(scopes)) {
    it(`rejects inside the middleware's own ${name}, unless it is bound`, async () => {
      const app = createApp()
        .use((ctx, next) => database.run(next))
        .use(async (ctx, next) => {
          await severalTurns();
          await around(() => outside(ctx.path === '/bound' ? AsyncLocalStorage.bind(next) : next));
        })
        .use(answer);
      const server = await serve(app);
      expect((await send(server)).status).to.equal(500);
      expect(app.errors[0].message).to.include('AsyncLocalStorage.bind(next)');
      expect((await send(server, { path: '/bound' })).text).to.equal('/bound');
    });

    it(`goes on after a ${name} that has finished, or that earlier middleware has left open`, async () => {
      const finished = gate();
      const app = createApp()
        .use((ctx, next) => {
          waitUntil(around(() => finished));
          waitUntil(Promise.resolve().then(() => around(() => finished)));
          return next().finally(finished.open);
        })
        .use(async (ctx, next) => {
          await around(severalTurns);
          await outside(next);
        })
        .use(answer);
      expect((await send(await serve(app))).text).to.equal('/');
    });
  }
});

describe('wrapping the middleware', () => {
  it('keeps the names and members that tracing libraries read', async () => {
    const router = new Router();
    const named = Object.assign(function logger() {}, { _name: 'log' });
    const app = createApp().use(named).use(router.routes());
    expect(app.middleware[0]).to.equal(named);
    await send(await serve(app));
    expect(app.middleware.map(({ name }) => name)).to.eql(['logger', router.routes().name]);
    expect(app.middleware[0]._name).to.equal('log');
    expect(app.middleware[1].router).to.equal(router);
  });

  it('leaves next alone in another app that uses the same router', async () => {
    const storage = new AsyncLocalStorage();
    const read = (ctx) => {
      ctx.body = storage.getStore() ?? 'restored';
    };
    const inOther = storage.run('unchanged', () => AsyncResource.bind((fn) => fn()));
    const routes = new Router().get('/', (ctx, next) => inOther(next), read).routes();
    expect((await send(await serve(createApp().use(routes)))).text).to.equal('restored');
    expect((await send(await serve(new Koa().use(routes)))).text).to.equal('unchanged');
  });

  it('hides no unhandled rejection of withState', async () => {
    const crashes = collectCrashes();
    await during(() => void withState({}, () => Promise.reject('lost')));
    expect(crashes).to.eql(['lost']);
  });

  it('keeps no memory for the finished calls of withState', () =>
    during(async () => {
      const sizes = [];
      for (let round = 0; round < 50; round++) {
        for (let n = 0; n < 2000; n++) await withState({}, async () => n);
        await severalTurns();
        if (round % 5 === 4) sizes.push(heapAfterCollection());
      }
      expect(sizes.at(-1) - sizes[1]).to.be.below(2_500_000);
    }));
});
