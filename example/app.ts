import Koa from 'koa';
import { extend, onEnd } from 'koa-ambient';
import { log } from './log';
import { router } from './routes';

// The addresses of your proxies, such as 'loopback' or '10.0.0.0/8'. Without any, the forwarding
// headers are ignored.
const trustProxy = process.env.TRUST_PROXY || undefined;

export const app = extend(new Koa({ proxy: Boolean(trustProxy) }), {
  trustProxy,
  endTimeout: 5_000, // Must be below the graceMs of stopOnSignal, which is 10 seconds.
  requestId: { responseHeader: 'X-Request-Id' },
});

app.on('error', (error: Error & { expose?: boolean }) => {
  if (!error.expose) log('error', { error: error.stack });
});

app.use((ctx, next) => {
  onEnd(({ aborted }) => {
    const { method, path, status, ip, startedAt } = ctx;
    log('request', { method, path, status, ip, aborted, ms: Date.now() - startedAt });
  });
  return next();
});

// This is a demonstration, NOT authentication. Any client can claim to be any user.
app.use((ctx, next) => {
  ctx.state.user = ctx.get('X-Demo-User') || 'guest';
  ctx.vary('X-Demo-User');
  return next();
});

app.use(router.routes()).use(router.allowedMethods());
