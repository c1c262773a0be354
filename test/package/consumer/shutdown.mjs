// Runs on Bun and Deno. Gets a signal during a request, and prints what happens afterwards.
import { once } from 'node:events';
import Koa from 'koa';
import { extend, stopOnSignal } from 'koa-ambient';

const app = extend(new Koa()).use(async (ctx) => {
  const signalled = once(process, 'SIGTERM');
  process.kill(process.pid, 'SIGTERM');
  await signalled;
  ctx.body = 'answered';
});

const server = app.listen(0, '127.0.0.1');
stopOnSignal(server, async () => console.log('pools'));
await once(server, 'listening');
const response = await fetch(`http://127.0.0.1:${server.address().port}`);
console.log(await response.text());
