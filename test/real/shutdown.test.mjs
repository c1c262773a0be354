import { writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { expect } from 'chai';
import { pasteBlocks } from '../support/docs.mjs';
import { send, until } from '../support/http.mjs';
import { startPostgres } from '../support/postgres.mjs';
import { keepAlive, openResponse, startApp } from '../support/shutdown.mjs';
import { accepts, freePort, startNode, startServer, tempFolder } from '../support/system.mjs';

const CLIENTS = 30;
const SIGNAL_AT = 2000;
const MAX_REQUESTS = 4000;

describe('a server that gets SIGTERM under mixed traffic', () => {
  it('exits by itself, with all its work written and every connection back', async () => {
    const { admin, env } = await startPostgres();
    await admin.query('create table writes (id int, what text)');
    const server = startNode(['test/real/shutdown-server.mjs'], { env });
    const [, port] = await server.line(/^port (\d+)/);

    let sent = 0;
    let writtenAtSignal;
    async function client() {
      const agent = new http.Agent({ keepAlive: true });
      for (let refused = false; !refused && sent < MAX_REQUESTS;) {
        sent++;
        const id = sent;
        if (id === SIGNAL_AT) {
          server.child.kill('SIGTERM');
          writtenAtSignal = admin.query('select count(*)::int from writes');
        }
        const how = id % 5 === 0 ? { signal: AbortSignal.timeout(2 + (id % 23)) } : { agent };
        await send(null, { port, path: `/?id=${id}`, ...how }).catch(({ code }) => {
          refused = code === 'ECONNREFUSED';
        });
      }
    }
    await Promise.all(Array.from({ length: CLIENTS }, client));
    expect([await server.exited, server.errors]).to.eql([0, []]);
    expect(sent).to.be.below(MAX_REQUESTS);

    const printed = (word) =>
      server.lines.filter((line) => line.startsWith(word)).map((line) => line.slice(word.length));
    const { rows } = await admin.query('select id, what from writes');
    const written = rows.map(({ id, what }) => `${id} ${what.split(',')[0]}`);
    const count = (what) => rows.filter((row) => row.what.startsWith(what)).length;
    const afterSignal = rows.length - (await writtenAtSignal).rows[0].count;
    console.log(
      `\n  ${count('onEnd')} requests, ${count('onEnd, aborted')} cut short, ${count('work')} pieces of` +
        ` work, ${count('finally')} streams; ${afterSignal} rows written after the signal`,
    );

    expect(written.sort()).to.eql(printed('promised ').sort());
    expect(printed('out ')).to.eql(['0']);
    const expected = ['planned', 'ECONNRESET', 'EPIPE', 'ERR_STREAM_PREMATURE_CLOSE'];
    expect(expected).to.include.members(printed('error '));
    expect(Math.min(count('onEnd, aborted'), count('finally'), afterSignal)).to.be.above(20);
  }).timeout(120_000);
});

/** nginx reuses its connections to the first server, and turns to the second when it must. */
async function startNginx(first, second) {
  const [folder, port] = [tempFolder(), await freePort('127.0.0.1')];
  const kinds = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const config = `daemon off; master_process off; pid ${folder}/pid; events {}
      http {
        access_log off;
        ${kinds.map((kind) => `${kind}_temp_path ${folder};`).join(' ')}
        upstream app {
          server 127.0.0.1:${first.port};
          server 127.0.0.1:${second.port} backup;
          keepalive 64;
        }
        server {
          listen 127.0.0.1:${port};
          location / {
            proxy_pass http://app;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            add_header X-Upstream-Connection $upstream_http_connection always;
          }
        }
      }`;
  writeFileSync(join(folder, 'config'), config);
  const args = ['-e', 'stderr', '-c', join(folder, 'config')];
  await startServer('nginx', args, () => accepts({ host: '127.0.0.1', port }));
  return port;
}

/** HAProxy does the same. It turns to the second server only if the first refuses a connection. */
async function startHaproxy(first, second) {
  const [file, port] = [join(tempFolder(), 'config'), await freePort('127.0.0.1')];
  const config = `global
      maxconn 200
      nbthread 1
    listen app
      mode http
      bind 127.0.0.1:${port}
      timeout connect 60s
      timeout client 60s
      timeout server 60s
      balance first
      option redispatch 1
      server first 127.0.0.1:${first.port} maxconn 100
      server second 127.0.0.1:${second.port} maxconn 100\n`;
  writeFileSync(file, config);
  await startServer('haproxy', ['-db', '-f', file], () => accepts({ host: '127.0.0.1', port }));
  return port;
}

describe('a restart of a saturated server', () => {
  const BLOCK = `(ctx) => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    ctx.body = 'old';
  }`;

  for (const [where, [startProxy, workers]] of Object.entries({
    'behind nginx': [startNginx, 0],
    'behind HAProxy': [startHaproxy, 0],
    'in a cluster behind nginx': [startNginx, 3],
  })) {
    it(`loses no request ${where}`, async () => {
      const [old, next] = await Promise.all([
        startApp(BLOCK, { workers }),
        startApp(`(ctx) => { ctx.body = 'next'; }`),
      ]);
      const port = await startProxy(old, next);
      const answers = Array.from({ length: 32 }, () => []);
      const load = answers.map(async (own) => {
        const agent = keepAlive();
        while (own.at(-1)?.text !== 'next' && own.length < MAX_REQUESTS) {
          // A proxy never repeats a POST, so it cannot hide a failure.
          own.push(await send(null, { port, agent, method: 'POST' }).catch((error) => error));
        }
      });
      await until(() => answers.every((own) => own.length > 2));
      old.child.kill('SIGTERM');
      await Promise.all(load);

      const lost = answers.flat().filter(({ status }) => status !== 200);
      expect([lost.length, await old.exited, old.errors]).to.eql([0, 0, []]);
    });
  }
});

describe('a restart behind nginx, under load', () => {
  it('fails no request, ends every stream, and exits without waiting for graceMs', async () => {
    const handler = `async (ctx) => {
      if (ctx.path === '/events') return streamNews(ctx);
      console.log('handling', ctx.path);
      await (ctx.method === 'POST' ? resumed : sleep(5));
      ctx.assert(!ctx.query.fail, 409);
      ctx.body = String(process.pid);
    }`;
    const setUp = `const { streamNews } = await import('./events.js')`;
    const start = () => startApp(handler, { folder: pasteBlocks(), setUp });
    const [old, next] = [await start(), await start()];
    const port = await startNginx(old, next);
    const handled = ({ lines }) => lines.filter((line) => line.startsWith('handling'));
    const many = (fn) => Promise.all(Array.from({ length: 10 }, (_, index) => fn(index)));

    const streams = await many(() => openResponse(port, { path: '/events' }));
    // nginx never repeats a POST, so it cannot hide a failure of these.
    const slow = many((n) =>
      send(null, { port, method: 'POST', path: `/slow${n}?${n % 2 ? 'fail=1' : ''}` }),
    );
    await until(() => handled(old).length === 10);

    const answers = [];
    let [sent, isRestarted] = [0, false];
    const load = many(async () => {
      for (const agent = keepAlive(); !isRestarted && sent < MAX_REQUESTS;) {
        sent++;
        answers.push(await send(null, { port, agent, path: `/${sent}` }));
      }
    });
    await until(() => answers.length > 200);
    old.child.kill('SIGTERM');
    await until(() => answers.some(({ text }) => text === String(next.child.pid)));
    // A stream that is cut off would reject here.
    await Promise.all(streams.map((stream) => stream.toArray()));
    old.resume();
    const slowAnswers = await slow;
    expect([await old.exited, old.errors, old.lines.at(-1)]).to.eql([0, [], 'pools']);
    isRestarted = true;
    await load;

    expect(answers.filter(({ status }) => status !== 200)).to.eql([]);
    for (const [index, { status, headers }] of slowAnswers.entries()) {
      expect([status, headers['x-upstream-connection']]).to.eql([index % 2 ? 409 : 200, 'close']);
    }
    // nginx does repeat a GET, so check that the first server answered all that it had begun.
    next.child.kill('SIGTERM');
    expect(await next.exited).to.equal(0);
    expect(handled(old).length + handled(next).length).to.equal(sent + 10);
  }).timeout(120_000);
});
