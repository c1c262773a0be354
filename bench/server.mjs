// One server under test. It answers each message from its parent with its CPU time so far.
import { createServer } from 'node:http';
import Koa from 'koa';
import { currentCtx, extend } from 'koa-ambient';
import proxyAddr from 'proxy-addr';
import { negotiateAll, TRUSTED } from './traffic.mjs';

const [kind, work] = process.argv.slice(2);
const trust = proxyAddr.compile(TRUSTED);
const peerAddress = (ctx) => proxyAddr(ctx.req, trust);

function koaServer(app, current, address) {
  app.use(async (ctx) => {
    ctx.state.user = 'ann';
    await null;
    const { user } = current(ctx).state;
    ctx.body = work === 'state' ? user : `${user} ${negotiateAll(ctx)} ${address(ctx)}`;
  });
  return createServer(app.callback());
}

const SERVERS = {
  ours: () =>
    koaServer(
      extend(new Koa({ proxy: true }), { trustProxy: TRUSTED }),
      () => currentCtx(),
      (ctx) => ctx.ip,
    ),
  storage: () =>
    koaServer(new Koa({ asyncLocalStorage: true }), (ctx) => ctx.app.currentContext, peerAddress),
  bare: () => koaServer(new Koa(), (ctx) => ctx, peerAddress),
  async fastify() {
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
  },
};

const server = await SERVERS[kind]();
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('message', () => process.send(process.cpuUsage()));
process.on('disconnect', () => process.exit());
