// Runs on Bun and Deno. Gets a signal during a request, and prints what happens afterwards.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import Koa from 'koa';
import { extend, shutdownSignal, stopOnSignal } from 'koa-ambient';

const app = extend(new Koa()).use(async (ctx) => {
  const signalled = once(shutdownSignal, 'abort');
  process.kill(process.pid, 'SIGTERM');
  await signalled;
  // This gives the server time to mistake the connection for a silent one.
  ctx.body = await sleep(600, 'answered');
});

const server = app.listen(0, '127.0.0.1');
// The test's time is up long before this grace period is.
stopOnSignal(server, () => console.log('pools'), 600_000);
await once(server, 'listening');
const response = await fetch(`http://127.0.0.1:${server.address().port}`);
console.log(await response.text());
