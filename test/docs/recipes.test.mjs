import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fakeTimers from '@sinonjs/fake-timers';
import { expect } from 'chai';
import { currentCtx, drain, onEnd, perRequest, runInCtx, waitUntil, withState } from 'koa-ambient';
import easyWs from 'koa-easy-ws';
import websockify from 'koa-websocket';
import { WebSocket, WebSocketServer } from 'ws';
import { BLOCKS, pasteBlocks, recipe, tableRows } from '../support/docs.mjs';
import {
  afterTest,
  captureTimers,
  collectConsoleErrors,
  collectWarnings,
  createApp,
  gate,
  isPending,
  listen,
  rejection,
  send,
  serve,
  serveWith,
  severalTurns,
  until,
} from '../support/http.mjs';
import { standIn } from '../support/drivers.mjs';
import { boom } from '../support/outcome.mjs';
import { gatewayEvent } from '../support/serverless.mjs';
import { run } from '../support/system.mjs';

const PAGE = 'docs/recipes.md';

/** Notes when a request's connection is used and released. */
function connectionLog() {
  const log = [];
  const connection = perRequest(() => 'used', { dispose: () => log.push('released') });
  return { log, use: () => log.push(connection.get()) };
}

describe('the recipe', () => {
  it('in each block is run by a test', () => {
    const tests = ['test/docs', 'test/drivers', 'test/real']
      .flatMap((folder) => readdirSync(folder).map((name) => join(folder, name)))
      .filter((path) => path.endsWith('.test.mjs'))
      .map((path) => readFileSync(path))
      .join();
    // The README's second file is imported by its first.
    for (const { file, heading } of BLOCKS.filter(({ file }) => file && file !== 'notes')) {
      expect(tests, heading).to.match(new RegExp(`recipe\\('${file}'|[/']${file}\\.js'`));
    }
  });

  describe('for DataLoader', () => {
    it('batches for each tenant, in any branch, and keeps out of a transaction', async () => {
      const batches = [];
      const findNotes = async (tenant, ids) => {
        batches.push(ids);
        return ids.map((id) => `${tenant} ${id}${database.get() === root ? '' : '?'}`);
      };
      const { database, root } = standIn({ begin: (_, work) => work('tx') });
      const folder = pasteBlocks();
      writeFileSync(join(folder, 'database.js'), 'export const { database } = globalThis;');
      const { findNote } = await recipe('loader', { findNotes, database }, folder);
      const ask = (state, id) => withState(state, () => findNote(id));
      const all = () => [
        database.run(() => findNote(1)),
        ask({ tenant: 'b' }, 1),
        findNote(1),
        findNote(2),
      ];
      const notes = await runInCtx({ state: { tenant: 'a' } }, () => Promise.all(all()));
      expect(notes).to.eql(['a 1?', 'b 1', 'a 1', 'a 2']);
      await runInCtx({ state: { tenant: 'a' } }, () => findNote(1));
      expect(batches).to.eql([[1], [1], [1, 2], [1]]);
    });
  });

  it('for logging names the request and the user, and works outside one', () => {
    const script = `
      import { runInCtx } from 'koa-ambient';
      import { log } from './log.js';
      log.info('outside');
      runInCtx({ requestId: 'id', state: { user: 'a"\\n' } }, () => log.info('inside'));`;
    const output = run(process.execPath, ['--input-type=module', '-e', script], {
      cwd: pasteBlocks(),
    });
    const [outside, inside] = output.trim().split('\n').map(JSON.parse);
    expect(outside).to.not.have.any.keys('requestId', 'user');
    expect(inside).to.include({ requestId: 'id', user: 'a"\n' });
  });

  it('for winston names the right user after a burst, which a format does not', () => {
    const script = `
      import { runInCtx, tryCurrentCtx } from 'koa-ambient';
      import winston from 'winston';
      import { log } from './winston-log.js';
      const addUser = winston.format((info) => ({ ...info, inFormat: tryCurrentCtx()?.state.user }));
      log.format = winston.format.combine(addUser(), log.format);
      // A transport that writes asynchronously, as one for a file or a service does.
      log.add(new winston.Transport({ log: (_, done) => setImmediate(done) }));
      for (const user of ['ann', 'bob']) {
        runInCtx({ state: { user } }, () => {
          for (let count = 0; count < 100; count++) log.info(user);
        });
      }
      log.info('outside');`;
    const output = run(process.execPath, ['--input-type=module', '-e', script], {
      cwd: pasteBlocks(),
    });
    const lines = output.trim().split('\n').map(JSON.parse);
    expect(lines.pop()).to.include({ message: 'outside' }).and.not.have.property('user');
    expect(lines).to.have.length(200);
    expect(lines.filter(({ message, user }) => user !== message)).to.eql([]);
    expect(lines.some(({ message, inFormat }) => message === 'bob' && inFormat === 'ann')).to.equal(
      true,
    );
  });

  it('for serverless resolves after the onEnd callbacks, also on an error, and outlasts stuck work', async () => {
    const { createHandler } = await recipe('handler');
    const [log, printed, limits] = [[], collectConsoleErrors(), captureTimers(1234)];
    const handler = createHandler(
      createApp().use((ctx) => {
        onEnd(() => (ctx.path === '/stuck' ? gate() : sleep(10).then(() => log.push(ctx.status))));
        ctx.assert(ctx.path !== '/fail', 409);
        ctx.body = 'ok';
      }),
      1234,
    );
    await handler(gatewayEvent('/'), {});
    await handler(gatewayEvent('/fail'), {});
    expect(log).to.eql([200, 409]);

    const stuck = handler(gatewayEvent('/stuck'), {});
    await until(() => limits.length === 3);
    limits.fire();
    expect((await stuck).body).to.equal('ok');
    await handler(gatewayEvent('/'), {});
    expect([log, printed.map(String)]).to.eql([[200, 409, 200], ['Error: Gave up on draining']]);
  });

  it('for serverless waits for a job only if the request passes it to waitUntil', async () => {
    const { createHandler } = await recipe('handler');
    const finish = gate();
    const indexedBy = [];
    async function rebuildIndex() {
      await finish;
      indexedBy.push(currentCtx().state.user);
    }
    const app = createApp().use((ctx) => {
      const job = runInCtx({ app, state: { user: ctx.path.slice(1) } }, rebuildIndex);
      if (ctx.path === '/indexer') waitUntil(job);
    });
    const handler = createHandler(app);

    await handler(gatewayEvent('/unawaited'), {});
    expect(indexedBy).to.eql([]);

    const invocation = handler(gatewayEvent('/indexer'), {});
    const waitedForJob = await isPending(invocation);
    finish.open();
    await invocation;
    expect([waitedForJob, indexedBy]).to.eql([true, ['unawaited', 'indexer']]);
  });

  it('for serverless warns of ignored forwarding headers once, not in each invocation', async () => {
    const { createHandler } = await recipe('handler');
    const warnings = collectWarnings();
    const app = createApp({ proxy: true }).use((ctx) => {
      ctx.body = `${ctx.ip} ${ctx.host}`;
    });
    const handler = createHandler(app);
    const event = gatewayEvent('/');
    event.requestContext.http.sourceIp = '10.0.0.2';
    event.headers['x-forwarded-for'] = '192.0.2.66, 203.0.113.7';
    event.headers['x-forwarded-host'] = 'forged.example';
    for (let count = 0; count < 3; count++) {
      expect((await handler(event, {})).body).to.equal('203.0.113.7 shop.example');
    }
    expect(warnings).to.have.length(2);
  });

  it('for serverless resolves where nothing else keeps the process alive', () => {
    const script = `
      import Koa from 'koa';
      import { extend, waitUntil } from 'koa-ambient';
      import { createHandler } from './handler.js';
      const app = extend(new Koa()).use(() => waitUntil(new Promise(() => {})));
      const response = await createHandler(app, 50)(${JSON.stringify(gatewayEvent('/'))}, {});
      console.log(response.body);`;
    const output = run(process.execPath, ['--input-type=module', '-e', script], {
      cwd: pasteBlocks(),
    });
    expect(output).to.equal('Not Found\n');
  });

  it('for timeouts keeps a late handler its values, and reports each failure once', async () => {
    const { timeout } = await recipe('timeout');
    for (const [isLate, fails, status] of [
      [false, false, 200],
      [false, true, 500],
      [true, false, 503],
      [true, true, 503],
    ]) {
      const [{ log, use }, answered] = [connectionLog(), gate()];
      const app = createApp().use(timeout(isLate ? 10 : 60_000));
      app.use(async (ctx) => {
        if (isLate) await answered.then(severalTurns);
        ctx.body = [use()];
        if (fails) throw boom;
      });
      expect((await send(await serve(app))).status).to.equal(status);
      answered.open();
      await drain({ app });
      expect(log).to.eql(['used', 'released']);
      expect(app.errors.filter((error) => error.status !== 503)).to.eql(fails ? [boom] : []);
    }
  });

  it('for a callback queue runs each task in its own context, also after one has failed', async () => {
    const { enqueue } = await recipe('queue');
    const task = () => sleep(1).then(() => currentCtx().state.user ?? Promise.reject(boom));
    const asUser = (user) => runInCtx({ state: { user } }, () => enqueue(task));
    const results = await Promise.all([asUser('a'), rejection(asUser()), asUser('b')]);
    expect(results).to.eql(['a', boom, 'b']);
  });

  describe('for server-sent events', () => {
    async function subscribe(render, ...paths) {
      const { news, streamNews } = await recipe('events', { render });
      const server = await serveWith(streamNews);
      const open = (path) =>
        once(http.get({ host: '127.0.0.1', port: server.address().port, path }), 'response');
      const streams = [];
      for (const path of paths) streams.push((await open(path))[0].on('error', () => {}));
      return { news, streams, app: server.app };
    }

    it('renders each stream with its own ctx, keeps text on one line, and unsubscribes', async () => {
      const render = (item) => ({ item, to: currentCtx().path });
      const { app, news, streams } = await subscribe(render, '/a', '/b');
      await runInCtx({}, () => news.emit('item', 'x\n\ndata: y'));
      for (const [index, to] of ['/a', '/b'].entries()) {
        const [data] = await once(streams[index], 'data');
        expect(String(data)).to.equal(`data: {"item":"x\\n\\ndata: y","to":"${to}"}\n\n`);
        streams[index].destroy();
      }
      await drain({ app });
      expect([news.listenerCount('item'), app.errors]).to.eql([0, []]);
    });

    it('ends a HEAD, so that its connection serves the next request', async () => {
      const { news, streamNews } = await recipe('events');
      const server = await serveWith(streamNews);
      const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
      for (let count = 0; count < 2; count++) {
        const { headers } = await send(server, { method: 'HEAD', agent });
        expect(headers['content-type']).to.equal('text/event-stream');
      }
      expect(news.listenerCount('item')).to.equal(0);
    });

    it('tells proxies not to buffer or compress the stream', async () => {
      const { streams } = await subscribe((item) => item, '/');
      expect(streams[0].headers).to.include({
        'cache-control': 'no-cache, no-transform',
        'x-accel-buffering': 'no',
      });
    });

    it('sends a comment before nginx would close a quiet stream, until the stream ends', async () => {
      const clock = fakeTimers.install({ toFake: ['setInterval', 'clearInterval'] });
      afterTest(() => clock.uninstall());
      const { app, streams } = await subscribe((item) => item, '/');

      clock.next();
      expect(clock.now).to.be.below(60_000);
      const [data] = await once(streams[0], 'data');
      expect(String(data)).to.equal(':\n\n');

      streams[0].destroy();
      await drain({ app });
      expect([clock.countTimers(), app.errors]).to.eql([0, []]);
    });

    it('drops an item that comes after res.end()', async () => {
      const { news, streamNews } = await recipe('events', { render: (item) => item });
      const server = await serveWith((ctx) => {
        streamNews(ctx);
        news.emit('item', 1);
        ctx.res.end();
        news.emit('item', 2);
      });
      expect([(await send(server)).text, server.app.errors]).to.eql(['data: 1\n\n', []]);
    });

    it('ends a stream that fails to render or is not read, and spares the emitter', async () => {
      const render = () =>
        currentCtx().path === '/fail' ? JSON.parse('{') : ['x'.repeat(500_000)];
      const { app, news } = await subscribe(render, '/fail', '/unread');
      await until(() => {
        news.emit('item');
        return news.listenerCount('item') === 0;
      });
      expect(app.errors.map(({ name }) => name)).to.eql(['SyntaxError']);
    });
  });

  describe('for WebSockets', () => {
    const setUps = {
      '`ws`': (app, server) => ({ sockets: new WebSocketServer({ server }) }),
      '`koa-websocket`': (app, server) => {
        websockify(app).ws.listen({ server });
      },
      '`koa-easy-ws`': (app) => {
        app.use(easyWs());
      },
    };

    for (const [library, line] of tableRows(PAGE, 'WebSockets')) {
      it(`gives each message of ${library} a context, and survives a throw and an invalid frame`, async () => {
        const [seen, printed] = [[], collectConsoleErrors()];
        const handleMessage = async (text) => {
          const ctx = currentCtx();
          seen.push([text, ctx.ip, ctx.get('X-User'), ctx.state.text]);
          ctx.state.text = text;
          if (text === 'throw') throw boom;
        };
        const { listenTo } = await recipe('sockets', { handleMessage });
        const [app, server] = [createApp(), await listen(http.createServer())];
        const { sockets } = setUps[library](app, server) ?? {};
        new Function('app', 'sockets', 'listenTo', line.slice(1, -1))(app, sockets, listenTo);
        server.on('request', app.callback());

        const url = `ws://127.0.0.1:${server.address().port}`;
        const client = new WebSocket(url, { headers: { 'X-User': 'a' } });
        afterTest(() => client.terminate());
        await once(client, 'open');
        for (const text of ['throw', 'hello']) client.send(text);
        client.send(Buffer.from([0xff]), { binary: false });
        expect((await once(client, 'close'))[0]).to.equal(1007);
        await drain({ app });
        expect(seen).to.eql(['throw', 'hello'].map((text) => [text, '127.0.0.1', 'a', undefined]));
        expect(printed).to.have.members([boom, 'Invalid WebSocket frame: invalid UTF-8 sequence']);
      });
    }
  });
});
