import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { WebSocket } from 'ws';
import { pasteBlocks } from '../support/docs.mjs';
import { afterTest, send, until } from '../support/http.mjs';
import { openResponse, startApp, startScript } from '../support/shutdown.mjs';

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

  it('the recipe for WebSockets answers each message that it handles', async () => {
    const setUp = `const { listenTo } = await import('./sockets.js');
      const { WebSocketServer } = await import('ws');
      new WebSocketServer({ server }).on('connection', (socket, req) => {
        globalThis.handleMessage = async (text) => {
          console.log(text);
          await once(socket, text === 'early' ? 'message' : 'close');
          socket.send(text);
        };
        listenTo(socket, { app, req });
      });`;
    const server = await startApp('() => {}', { folder: pasteBlocks(), setUp });
    const client = new WebSocket(`ws://127.0.0.1:${server.port}`);
    const replies = [];
    client.on('open', () => client.send('early')).on('message', (it) => replies.push(String(it)));
    await server.line(/early/);
    await server.terminate();
    client.send('late');
    const [code] = await once(client, 'close');
    expect([replies, code, await server.exited]).to.eql([['early'], 1001, 0]);
    expect(server.lines.slice(1)).to.eql(['early', 'pools']);
  });

  it('the cluster in the docs replaces a worker that crashes, but none that has stopped', async () => {
    const folder = pasteBlocks();
    writeFileSync(
      join(folder, 'worker.js'),
      `import { createServer } from 'node:http';
      import { stopOnSignal } from 'koa-ambient';
      const server = createServer().listen(0, '127.0.0.1', () => console.log(process.pid));
      stopOnSignal(server, () => console.log('pools'));`,
    );
    const options = { folder, cwd: folder };
    const { child, exited, lines, line } = startScript(`import './primary.js'`, options);
    const [pid] = await line(/^\d+$/);
    process.kill(Number(pid), 'SIGKILL');
    await until(() => lines.length === 2);
    child.kill('SIGTERM');
    expect([await exited, lines.slice(2)]).to.eql([0, ['pools']]);
  });
});
