import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { pasteBlocks } from '../support/docs.mjs';
import { afterTest, send } from '../support/http.mjs';
import { startNode } from '../support/system.mjs';

const LARGE = 20_000_000;

describe('the recipe for shutting down', () => {
  async function start(handler, { graceMs = 30_000, protocol = 'http', inCluster = false } = {}) {
    const script = `
      import cluster from 'node:cluster';
      import { createServer } from 'node:${protocol}';
      import { setTimeout as sleep } from 'node:timers/promises';
      import Koa from 'koa';
      import { extend, onEnd, waitUntil } from 'koa-ambient';
      import { stopOnSignal } from './shutdown.js';
      if (${inCluster} && cluster.isPrimary) {
        const worker = cluster.fork().on('exit', (code) => console.log('worker', code));
        process.on('SIGTERM', () => worker.process.kill('SIGTERM'));
      } else {
        const app = extend(new Koa()).use((ctx) => console.log('arrived') ?? (${handler})(ctx));
        const server = createServer({ keepAliveTimeout: 600_000 }, app.callback());
        server.listen(0, '127.0.0.1', () => console.log(server.address().port));
        stopOnSignal(server, async () => console.log('pools'), ${graceMs});
      }`;
    const file = join(pasteBlocks(), 'main.js');
    writeFileSync(file, script);
    const server = startNode([file]);
    const [port] = await server.line(/^\d+$/);
    return { ...server, port };
  }

  const agent = () => new http.Agent({ keepAlive: true });

  /** Each starts a request on a connection that the client keeps, and gives the unread body. */
  const clients = {
    async http(port) {
      return (await once(http.get({ host: '127.0.0.1', port, agent: agent() }), 'response'))[0];
    },
    async http2(port) {
      const session = http2.connect(`http://127.0.0.1:${port}`).on('error', () => {});
      afterTest(() => session.destroy());
      const stream = session.request();
      return once(stream, 'response').then(() => stream);
    },
  };

  for (const inCluster of [false, true]) {
    it(`answers, cleans up and exits, however many signals come${inCluster ? ', in a worker' : ''}`, async () => {
      const handler = `async (ctx) => {
        onEnd(() => sleep(50).then(() => console.log('hook')));
        ctx.body = await sleep(300, 'whole');
      }`;
      const { child, exited, lines, line, port } = await start(handler, { inCluster });
      const response = send(null, { port, agent: agent() });
      await line(/arrived/);
      for (const signal of inCluster ? ['SIGTERM'] : ['SIGINT', 'SIGINT', 'SIGTERM']) {
        await sleep(10, child.kill(signal));
      }
      expect([(await response).text, await exited]).to.eql(['whole', 0]);
      expect(lines.slice(2)).to.eql(['hook', 'pools', ...(inCluster ? ['worker 0'] : [])]);
    }).timeout(25_000);
  }

  for (const [protocol, open] of Object.entries(clients)) {
    it(`gives a slow reader all, and waits for no idle connection, over ${protocol}`, async () => {
      const { child, exited, port } = await start(`(ctx) => (ctx.body = Buffer.alloc(${LARGE}))`, {
        protocol,
      });
      await (await open(port)).toArray();
      const body = await open(port);
      await sleep(200, child.kill('SIGTERM'));
      expect([Buffer.concat(await body.toArray()).length, await exited]).to.eql([LARGE, 0]);
    }).timeout(25_000);

    it(`cuts off a response that never ends, and still runs its hooks, over ${protocol}`, async () => {
      const handler = `(ctx) => {
        ctx.respond = false;
        ctx.res.write('open');
        onEnd(({ aborted }) => console.log(aborted));
      }`;
      const { child, exited, lines, port } = await start(handler, { graceMs: 1000, protocol });
      (await open(port)).on('error', () => {});
      child.kill('SIGTERM');
      expect([await exited, lines.slice(2)]).to.eql([0, ['true', 'pools']]);
    });
  }

  it('gives up on work that never ends', async () => {
    const { child, exited, errors, port } = await start('() => waitUntil(sleep(3_600_000))', {
      graceMs: 100,
    });
    await send(null, { port });
    child.kill('SIGTERM');
    expect([await exited, errors]).to.eql([1, ['Gave up on shutting down']]);
  });
});
