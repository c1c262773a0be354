import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { WebSocket } from 'ws';
import { pasteBlocks } from '../support/docs.mjs';
import { afterTest, send, until } from '../support/http.mjs';
import { openResponse, startApp, startScript, untilRefused } from '../support/shutdown.mjs';

/** Prints how many listeners the signal has left. */
const COUNT_AT_EXIT = `const { getEventListeners } = await import('node:events');
  process.on('exit', () => console.log(getEventListeners(shutdownSignal, 'abort').length))`;

describe('at a shutdown,', function () {
  this.timeout(30_000);

  const source = readFileSync('src/shutdown/shutdown-signal.ts', 'utf8');
  const example = /@example\n([^]*?)\*\//.exec(source)[1].replaceAll(' * ', '');

  for (const [name, stream] of Object.entries({
    'the recipe for server-sent events': 'streamNews(ctx)',
    "the example in shutdownSignal's comment": `ctx.respond = false; ctx.flushHeaders(); ${example}`,
  })) {
    it(`${name} ends an open stream and a late one, and leaves no listener`, async () => {
      const handler = `async (ctx) => {
        if (ctx.path === '/late') await once(shutdownSignal, 'abort');
        ${stream}
      }`;
      const setUp = `const { streamNews } = await import('./events.js'); ${COUNT_AT_EXIT}`;
      const server = await startApp(handler, { folder: pasteBlocks(), setUp });
      const late = send(null, { port: server.port, path: '/late' });
      await server.line(/arrived/);
      (await openResponse(server.port)).destroy();
      const open = await openResponse(server.port);
      server.child.kill('SIGTERM');
      expect([await open.toArray(), (await late).text, await server.exited]).to.eql([[], '', 0]);
      expect(server.lines.slice(-2)).to.eql(['pools', '0']);
    });
  }

  it('the recipe for WebSockets closes an open socket and a late one, and leaves no listener', async () => {
    const setUp = `const { listenTo } = await import('./sockets.js');
      const { WebSocketServer } = await import('ws');
      new WebSocketServer({ server }).on('connection', async (socket, req) => {
        if (req.url === '/late') await once(shutdownSignal, 'abort');
        if (req.url === '/gone') await once(socket, 'close');
        listenTo(socket, { app, req });
      });
      ${COUNT_AT_EXIT}`;
    const server = await startApp('() => {}', { folder: pasteBlocks(), setUp });
    async function open(path) {
      const client = new WebSocket(`ws://127.0.0.1:${server.port}${path}`);
      afterTest(() => client.terminate());
      await once(client, 'open');
      return client;
    }
    for (const path of ['/', '/gone']) (await open(path)).close();
    const clients = [await open('/'), await open('/late')];
    server.child.kill('SIGTERM');
    const codes = clients.map(async (client) => (await once(client, 'close'))[0]);
    expect([await Promise.all(codes), await server.exited]).to.eql([[1001, 1001], 0]);
    expect(server.lines.slice(-2)).to.eql(['pools', '0']);
  });

  it('the recipe for WebSockets lets a message that has arrived be answered', async () => {
    const setUp = `const { listenTo } = await import('./sockets.js');
      const { WebSocketServer } = await import('ws');
      new WebSocketServer({ server }).on('connection', (socket, req) => {
        globalThis.handleMessage = async (text) => {
          process.kill(process.pid, 'SIGTERM');
          await once(shutdownSignal, 'abort');
          socket.send(await sleep(1, text));
        };
        listenTo(socket, { app, req });
      });`;
    const server = await startApp('() => {}', { folder: pasteBlocks(), setUp });
    const client = new WebSocket(`ws://127.0.0.1:${server.port}`);
    const replies = [];
    client.on('open', () => client.send('echo')).on('message', (it) => replies.push(String(it)));
    const [code] = await once(client, 'close');
    expect([replies, code, await server.exited]).to.eql([['echo'], 1001, 0]);
  });

  for (const fails of [false, true]) {
    it(`the recipe for message queues finishes its message, if unsubscribing ${fails ? 'fails' : 'is slow'}`, async () => {
      const script = `
        import { startConsumer } from './messages.js';
        const connection = setInterval(() => {}, 1000);
        globalThis.handleJob = async (body) => {
          process.kill(process.pid, 'SIGTERM');
          await once(shutdownSignal, 'abort');
          startConsumer();
          console.log(body);
        };
        globalThis.subscribe = (onMessage) => {
          console.log('subscribed');
          onMessage('{ "body": "handled" }');
          return async () => {
            console.log(await sleep(50, 'unsubscribed'));
            if (${fails}) throw 'no broker';
          };
        };
        library.stopOnSignal(null, () => closePools(clearInterval(connection)));
        startConsumer();
        ${COUNT_AT_EXIT}`;
      const { exited, lines, errors } = startScript(script, { folder: pasteBlocks() });
      expect([await exited, errors]).to.eql([0, fails ? ['no broker'] : []]);
      expect(lines).to.eql(['subscribed', 'handled', 'unsubscribed', 'pools', '0']);
    });
  }

  describe('the workers of a cluster', () => {
    /** Starts two workers in a process group of their own. Each has background work to finish. */
    async function startCluster(inPrimary) {
      const folder = pasteBlocks();
      writeFileSync(join(folder, 'nothing.js'), '');
      const script = `
        import cluster from 'node:cluster';
        if (cluster.isPrimary) {
          await import('${inPrimary}');
          cluster.on('exit', (worker, code) => console.log('exit', code, worker.exitedAfterDisconnect));
          cluster.fork();
          cluster.fork();
        } else {
          const server = extend(new Koa()).listen(0, '127.0.0.1');
          library.stopOnSignal(server, closePools);
          runInCtx({}, () => resumed);
          await once(server, 'listening');
          console.log('worker', process.pid, server.address().port);
        }`;
      const primary = startScript(script, { folder, detached: true });
      const workers = () => primary.lines.filter((line) => line.startsWith('worker'));
      await until(() => workers().length === 2);
      const pids = workers().map((line) => Number(line.split(' ')[1]));
      return { ...primary, pids, port: workers()[0].split(' ')[2] };
    }

    for (const [target, sign, signal] of [
      ['the whole process group', -1, 'SIGINT'],
      ['only the primary', 1, 'SIGTERM'],
    ]) {
      it(`clean up if ${target} gets ${signal}`, async () => {
        const { child, exited, lines, pids, port } = await startCluster('./primary.js');
        process.kill(sign * child.pid, signal);
        await untilRefused(port);
        for (const pid of pids) process.kill(pid, 'SIGUSR2');
        expect(await exited).to.equal(0);
        expect(lines.slice(2).sort()).to.eql(['exit 0 true', 'exit 0 true', 'pools', 'pools']);
      });
    }

    it('make the primary fail if one of them fails', async () => {
      const { child, exited, pids, port } = await startCluster('./primary.js');
      child.kill('SIGTERM');
      await untilRefused(port);
      process.kill(pids[0], 'SIGUSR2');
      process.kill(pids[1], 'SIGKILL');
      expect(await exited).to.equal(1);
    });

    it('answer the connections that the primary had not yet passed on', async () => {
      const script = `
        import cluster from 'node:cluster';
        import net from 'node:net';
        if (cluster.isPrimary) {
          const worker = cluster.fork();
          const [{ port }] = await once(worker, 'listening');
          worker.process.kill('SIGTERM');
          await once(worker, 'message');
          const answers = Array.from({ length: 5 }, async () => {
            const client = net.connect(port, '127.0.0.1');
            client.write('GET / HTTP/1.1\\r\\nHost: a\\r\\n\\r\\n');
            return String(await client.toArray()).slice(9, 12);
          });
          console.log(String(await Promise.all(answers)));
        } else {
          let left = 5;
          let endQuietTime;
          // The wait for more connections lasts until all have come, however slow the machine is.
          const { setTimeout } = globalThis;
          globalThis.setTimeout = (fn, ms) => {
            if (ms !== 25 || endQuietTime) return setTimeout(fn, ms === 250 && left ? 60_000 : ms);
            endQuietTime = fn;
          };
          const app = extend(new Koa()).use(() => --left || endQuietTime());
          library.stopOnSignal(app.listen(0, '127.0.0.1'));
          shutdownSignal.addEventListener('abort', () => process.send('stopping'));
        }`;
      const { exited, lines } = startScript(script, { detached: true });
      expect([await exited, lines]).to.eql([0, ['404,404,404,404,404']]);
    });

    it('do not clean up if the primary has no handler, as the docs warn', async () => {
      const { child, exited, lines } = await startCluster('./nothing.js');
      process.kill(-child.pid, 'SIGTERM');
      expect([await exited, lines.slice(2)]).to.eql(['SIGTERM', []]);
    });
  });
});
