import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { currentCtx, drain, extend, onEnd, perTenant, tryCurrentCtx } from 'koa-ambient';
import {
  collectConsoleErrors,
  createApp,
  gate,
  rejection,
  send,
  serve,
  severalTurns,
  until,
} from '../support/http.mjs';

const greet = (key) => (ctx) => {
  ctx.body = key;
};

async function serveTenants({ bootstrap = greet, ...options } = {}) {
  const log = [];
  const tenants = perTenant({
    key: async (ctx) => ctx.path.slice(1) || undefined,
    bootstrap: (key) => {
      log.push(`+${key}`);
      return bootstrap(key);
    },
    dispose: (_, key) => log.push(`-${key}`),
    ...options,
  });
  const app = createApp()
    .use(tenants)
    .use((ctx) => {
      ctx.body = `${ctx.body ?? ''}next`;
    });
  const server = await serve(app);
  return { app, log, tenants, get: (key) => send(server, { path: `/${key}` }) };
}

describe('perTenant()', () => {
  it('runs an app, a middleware or a list, and passes on', async () => {
    const mark = (ctx, next) => {
      ctx.body = `${ctx.body ?? ''}${currentCtx() === ctx} `;
      return next();
    };
    const built = { app: new Koa().use(mark), one: mark, list: [mark, new Koa().use(mark)] };
    const { get } = await serveTenants({ bootstrap: (key) => built[key] });
    const responses = await Promise.all(['app', 'one', 'list', ''].map(get));
    expect(responses.map(({ text }) => text)).to.eql([
      'true next',
      'true next',
      'true true next',
      'next',
    ]);
  });

  it('starts once for parallel requests, and starts and disposes detached', async () => {
    const contexts = [];
    const note = () => contexts.push(tryCurrentCtx());
    let arrived = 0;
    const key = (ctx) => {
      arrived++;
      return ctx.path;
    };
    const bootstrap = async (key) => {
      note();
      await until(() => arrived >= 3);
      return greet(key);
    };
    const { get } = await serveTenants({ key, bootstrap, dispose: note, max: 1 });
    await Promise.all(['a', 'a', 'a'].map(get));
    await get('b');
    await until(() => contexts.length > 2);
    expect(contexts).to.eql([undefined, undefined, undefined]);
  });

  it('fails the request on a failed start, tries again, and drops no one for it', async () => {
    const results = [() => greet('a'), () => JSON.parse('{'), () => ({}), () => greet('b')];
    const { app, get, log } = await serveTenants({ bootstrap: () => results.shift()(), max: 1 });
    const statuses = [];
    for (const key of 'abbab') statuses.push((await get(key)).status);
    expect(statuses).to.eql([200, 500, 500, 200, 200]);
    expect(log).to.eql(['+a', '+b', '+b', '-b', '+b', '-a']);
    expect(app.errors[1].message).to.include('Return a Koa app');
  });

  it('drops the least recently used', async () => {
    const { get, log } = await serveTenants({ max: 2 });
    for (const key of 'abaca') await get(key);
    expect(log).to.eql(['+a', '+b', '+c', '-b']);
  });

  it('lets a dropped tenant finish its requests, and close() wait for them', async () => {
    const body = new PassThrough();
    const bootstrap = (key) => (ctx) => {
      ctx.body = key === 'a' ? body : key;
    };
    const { get, log, tenants } = await serveTenants({ bootstrap, max: 1 });
    const slow = get('a');
    await until(() => log.length > 0);
    await get('b');
    const closed = tenants.close();
    await until(() => log.includes('-b'));
    expect(log).to.eql(['+a', '+b', '-b']);
    body.end('whole');
    await closed;
    expect([(await slow).text, log.at(-1)]).to.eql(['whole', '-a']);
    expect((await get('a')).status).to.equal(503);
  });

  it('preloads, and closes a tenant that is still starting', async () => {
    const started = gate();
    const { get, log, tenants } = await serveTenants({
      bootstrap: (key) => (key === 'b' ? started : greet(key)),
    });
    await tenants.preload(['a']);
    await get('a');
    const pending = [tenants.preload(new Set(['b'])), tenants.close()];
    started.open(greet('b'));
    await Promise.all(pending);
    expect(log).to.have.members(['+a', '+b', '-a', '-b']);
  });

  it('reports a failed dispose to the app, or to the console before any request', async () => {
    const error = new Error('boom');
    const { app, get, tenants } = await serveTenants({
      dispose: () => Promise.reject(error),
      max: 1,
    });
    const printed = collectConsoleErrors();
    await tenants.preload(['a', 'b']);
    await until(() => printed.length > 0);
    await get('b');
    await tenants.close();
    expect([printed, app.errors]).to.eql([[error], [error]]);
  });

  it('gives the listener of a failed dispose a ctx, which is no request of a client', async () => {
    const { app, get, tenants } = await serveTenants({ dispose: () => Promise.reject('boom') });
    const seen = [];
    app.on('error', (_, ctx) => seen.push(ctx.path, ctx.ip, currentCtx() === ctx));
    await get('a');
    await tenants.close();
    expect(seen).to.eql(['/', '', true]);
  });

  it('disposes of a result of bootstrap that is no middleware', async () => {
    const [disposed, invalid] = [[], { pool: 'open' }];
    const bootstrap = (key) => (key === 'invalid' ? invalid : undefined);
    const dispose = (...args) => sleep(5).then(() => disposed.push(args));
    const tenants = perTenant({ key: () => 'a', bootstrap, dispose });
    const results = await Promise.allSettled([
      tenants.preload(['invalid']),
      tenants.preload(['none']),
    ]);
    await tenants.close();
    expect(results.map(({ reason }) => reason.name)).to.eql(['TypeError', 'TypeError']);
    expect(disposed).to.eql([[invalid, 'invalid']]);
  });

  it('disposes of a tenant after every onEnd callback of its request, and drain waits for that', async () => {
    const log = [];
    const dispose = async () => {
      log.push('disposing');
      await severalTurns();
      log.push('disposed');
    };
    const tenants = perTenant({ key: () => 'a', bootstrap: greet, dispose });
    const app = createApp().use(async (ctx, next) => {
      onEnd(() => severalTurns().then(() => log.push('hook')));
      await tenants(ctx, next);
      // Not awaited, because close() waits for this request.
      tenants.close();
    });
    await send(await serve(app));
    await drain({ app });
    expect(log).to.eql(['hook', 'disposing', 'disposed']);
  });

  it('names its misuse', async () => {
    const options = { key: () => 'a', bootstrap: greet };
    expect(() => perTenant({ ...options, max: 0 })).to.throw(
      TypeError,
      /max cannot be 0.*from 1 up/,
    );
    expect(() => perTenant({ ...options, key: 'host' })).to.throw(
      TypeError,
      "key cannot be 'host'",
    );
    expect((await rejection(perTenant(options).preload('a'))).message).to.include('Pass a list');
    expect((await rejection(perTenant(options).preload([1]))).message).to.include('Give a string');
    expect(await rejection(perTenant(options)({}))).to.have.property('code', 'ERR_NO_CTX');
  });
});

describe("a tenant's app with settings of its own", () => {
  const db = {};
  async function requestWith(setUpTenant) {
    const tenant = new Koa().use(greet('north'));
    setUpTenant(tenant);
    const app = createApp({ keys: ['outer'] });
    app.context.db = db;
    app.use(perTenant({ key: () => 'north', bootstrap: () => [tenant] }));
    const server = await serve(app);
    const responses = [await send(server), await send(server)];
    return { statuses: responses.map(({ status }) => status), message: app.errors[0]?.message };
  }

  const differences = {
    keys: (app) => Object.assign(app, { keys: ['secret'] }),
    trustProxy: (app) => extend(app, { trustProxy: 'loopback' }),
    "'db'": (app) => Object.assign(app.context, { db: { name: 'secret' } }),
    "'cache'": (app) => Object.defineProperty(extend(app).context, 'cache', { get: () => 1 }),
    "'requestId'": (app) => Object.assign(extend(app).context, { requestId: 'secret' }),
    "'mailer'": (app) => {
      app.context = Object.create(Object.assign(app.context, { mailer: 'secret' }));
    },
  };
  for (const [name, setUp] of Object.entries(differences)) {
    it(`fails each request, and names ${name} but not its value`, async () => {
      const { statuses, message } = await requestWith(setUp);
      expect(statuses).to.eql([500, 500]);
      expect(message).to.include(name).and.not.include('secret');
    });
  }

  it("works if they are ours, or the same as the outer app's", async () => {
    const setUp = (app) =>
      Object.assign(Object.assign(extend(app), { keys: ['outer'] }).context, { db });
    expect((await requestWith(setUp)).statuses).to.eql([200, 200]);
  });
});
