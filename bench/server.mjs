// One server under test. It answers each message from its parent with its CPU time so far.
import { createServer } from 'node:http';
import Koa from 'koa';
import { currentCtx, extend } from 'koa-ambient';
import proxyAddr from 'proxy-addr';
import { negotiateAll, TRUSTED } from './traffic.mjs';

const [kindName, appName] = process.argv.slice(2);
const trust = proxyAddr.compile(TRUSTED);
const checkedAddress = (ctx) => proxyAddr(ctx.req, trust);

/** The app, how deep code finds its `ctx`, and how it gets an address that a client cannot forge. */
const KINDS = {
  ours: () => ({
    app: extend(new Koa({ proxy: true })),
    current: () => currentCtx(),
    address: (ctx) => ctx.ip,
  }),
  storage: () => ({
    app: new Koa({ proxy: true, asyncLocalStorage: true }),
    current: (ctx) => ctx.app.currentContext,
    address: checkedAddress,
  }),
  bare: () => ({ app: new Koa({ proxy: true }), current: (ctx) => ctx, address: checkedAddress }),
};

function minimal({ app, current, address }) {
  app.use(async (ctx) => {
    ctx.state.user = 'ann';
    await null;
    const { user } = current(ctx).state;
    ctx.body = appName === 'state' ? user : `${user} ${negotiateAll(ctx)} ${address(ctx)}`;
  });
}

/** Koa's own `ctx.ip` checks no trust, and serves here all the same. */
async function typical({ app, current }) {
  const { bodyParser } = await import('@koa/bodyparser');
  const { default: cors } = await import('@koa/cors');
  const { default: Router } = await import('@koa/router');
  const { default: compress } = await import('koa-compress');

  async function answer(ctx) {
    await null;
    ctx.body = {
      user: current(ctx).state.user,
      ip: ctx.ip,
      format: ctx.accepts('json', 'html'),
      language: ctx.acceptsLanguages('en', 'de', 'fr'),
      item: ctx.params.id ?? ctx.request.body.item,
    };
  }

  app.use(cors()).use(compress()).use(bodyParser());
  app.use((ctx, next) => {
    ctx.state.user = ctx.cookies.get('user');
    return next();
  });
  for (const prefix of ['/users', '/products', '/orders']) {
    app.use(new Router({ prefix }).get('/:id', answer).post('/', answer).routes());
  }
}

async function koaServer() {
  const kind = KINDS[kindName]();
  await (appName === 'typical' ? typical : minimal)(kind);
  return createServer(kind.app.callback());
}

async function fastifyServer() {
  const { fastify } = await import('fastify');
  const { fastifyRequestContext, requestContext } = await import('@fastify/request-context');
  const app = fastify().register(fastifyRequestContext);
  app.get('/', async () => {
    requestContext.set('user', 'ann');
    await null;
    return requestContext.get('user');
  });
  await app.ready();
  return app.server;
}

const server = await (kindName === 'fastify' ? fastifyServer : koaServer)();
server.keepAliveTimeout = 120_000;
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('message', () => process.send(process.cpuUsage()));
process.on('disconnect', () => process.exit());
