import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { stopOnSignal } from 'koa-ambient';
import { afterTest, connect, send } from '../support/http.mjs';
import {
  GRACE_MS,
  HURRY_GRACE,
  keepAlive as agent,
  openResponse,
  startApp as start,
  startScript,
} from '../support/shutdown.mjs';

const LARGE = 20_000_000;

describe('stopOnSignal()', () => {
  /** Each starts a request on a connection that the client keeps, and gives the unread body. */
  const clients = {
    http: openResponse,
    async http2(port) {
      const session = http2.connect(`http://127.0.0.1:${port}`).on('error', () => {});
      afterTest(() => session.destroy());
      const stream = session.request();
      return once(stream, 'response').then(() => stream);
    },
  };

  for (const [where, { inCluster }] of Object.entries({
    'despite repeated signals': {},
    'in a worker': { inCluster: true },
  })) {
    it(`answers, cleans up and exits, ${where}`, async () => {
      // The child repeats the signal itself, so that a busy machine cannot delay the repeats.
      const handler = `async (ctx) => {
        onEnd(() => sleep(50).then(() => console.log('onEnd')));
        await once(process, 'SIGTERM');
        for (const signal of ['SIGINT', 'SIGTERM']) process.kill(process.pid, signal);
        await Promise.all([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
        ctx.body = 'whole';
      }`;
      const { child, exited, lines, line, port } = await start(handler, { inCluster });
      const response = send(null, { port, agent: agent() });
      await line(/arrived/);
      child.kill('SIGTERM');
      expect([(await response).text, await exited]).to.eql(['whole', 0]);
      expect(lines.slice(2)).to.eql(['onEnd', 'pools', ...(inCluster ? ['worker 0'] : [])]);
    }).timeout(25_000);
  }

  for (const [protocol, open] of Object.entries(clients)) {
    it(`gives a slow reader all, and waits for no idle connection, over ${protocol}`, async () => {
      const handler = `(ctx) => {
        ctx.body = Buffer.alloc(${LARGE});
      }`;
      const { exited, port, terminate } = await start(handler, { protocol });
      await (await open(port)).toArray();
      const body = await open(port);
      await terminate();
      await sleep(600); // This gives the server time to cut the response off by mistake.
      expect([Buffer.concat(await body.toArray()).length, await exited]).to.eql([LARGE, 0]);
    }).timeout(25_000);

    it(`cuts off a response that never ends, and still runs its onEnd callbacks, over ${protocol}`, async () => {
      const handler = `(ctx) => {
        ctx.respond = false;
        ctx.res.write('open');
        onEnd(({ aborted }) => console.log(aborted));
      }`;
      const { child, exited, lines, port } = await start(handler, { setUp: HURRY_GRACE, protocol });
      (await open(port)).on('error', () => {});
      child.kill('SIGTERM');
      expect([await exited, lines.slice(2)]).to.eql([0, ['true', 'pools']]);
    });
  }

  it('closes a connection as soon as its refused upload has ended', async () => {
    const { exited, port, terminate } = await start('(ctx) => ctx.throw(413)');
    const upload = http.request({ host: '127.0.0.1', port, method: 'POST', agent: agent() });
    upload.on('error', () => {}).write('a');
    const [response] = await once(upload, 'response');
    response.resume();
    await terminate();
    upload.end('b');
    expect(await exited).to.equal(0);
  }).timeout(15_000);

  it('cleans up after stuck background work, with the limits that the docs show', async () => {
    const handler = `() => {
      perRequest(() => 'connection', { dispose: () => console.log('dispose') }).get();
      waitUntil(new Promise(() => {}));
    }`;
    const { child, exited, lines, port } = await start(handler, {
      endTimeout: 5_000,
      call: 'stopOnSignal(server, closePools)',
    });
    await send(null, { port });
    child.kill('SIGTERM');
    expect([await exited, lines.slice(2)]).to.eql([0, ['dispose', 'pools']]);
  });

  it('gives up on work that never ends', async () => {
    const { child, exited, errors, port } = await start('() => waitUntil(sleep(3_600_000))', {
      graceMs: 100,
    });
    await send(null, { port });
    child.kill('SIGTERM');
    expect([await exited, errors]).to.eql([1, ['Gave up on shutting down']]);
  });

  it('exits with code 1 if closePools fails', async () => {
    const call = `stopOnSignal(server, () => Promise.reject('no pool'))`;
    const { child, exited, errors } = await start('() => {}', { call });
    child.kill('SIGTERM');
    expect([await exited, errors]).to.eql([1, ['no pool']]);
  });

  for (const inCluster of [false, true]) {
    it(`exits at once on a later signal${inCluster ? ', in a worker' : ''}`, async () => {
      const handler = '() => waitUntil(sleep(3_600_000))';
      const { child, errors, exited, lines, port } = await start(handler, { inCluster });
      await send(null, { port });
      const repeat = setInterval(() => child.kill('SIGTERM'), 100);
      afterTest(() => clearInterval(repeat));
      const code = await exited;
      expect(errors).to.eql(['Stopped by a second signal']);
      if (inCluster) expect(lines.slice(2)).to.eql(['worker 1']);
      else expect([code, lines.slice(2)]).to.eql([1, []]);
    });
  }

  it('ignores a duplicate signal that waited for a stalled event loop', async () => {
    const call = `stopOnSignal(server, () => sleep(100).then(closePools));
      process.once('SIGINT', () => setImmediate(() => {
        process.kill(process.pid, 'SIGINT');
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
      }))`;
    const { child, exited, lines } = await start('() => {}', { call });
    child.kill('SIGINT');
    expect([await exited, lines.slice(1)]).to.eql([0, ['pools']]);
  });

  for (const inCluster of [false, true]) {
    it(`closes two servers before their pools${inCluster ? ', in a worker' : ''}`, async () => {
      // This response has nothing to clean up, so only its server waits for it.
      const handler = `(ctx) => {
        ctx.respond = false;
        ctx.res.write('open');
        process.once('SIGTERM', () => setTimeout(() => ctx.res.end(() => console.log('sent')), 300));
      }`;
      const call = `stopOnSignal(createServer(), closePools, 50);
        stopOnSignal(createServer(), async () => console.log('other pools'), 50);
        stopOnSignal(server, closePools, 30_000)`;
      const { child, exited, lines, port } = await start(handler, { call, inCluster });
      const body = await clients.http(port);
      child.kill('SIGTERM');
      expect([String(await body.toArray()), await exited]).to.eql(['open', 0]);
      const expected = ['sent', 'pools', 'other pools', ...(inCluster ? ['worker 0'] : [])];
      expect(lines.slice(2)).to.eql(expected);
    });
  }

  it('closes idle connections after a client has left with pipelined requests', async () => {
    const handler = `(ctx) => {
      if (ctx.path === '/') return;
      ctx.respond = false;
      ctx.res.on('close', () => console.log('left'));
      if (ctx.path === '/second') console.log('queued');
    }`;
    const { child, exited, line, port } = await start(handler);
    const text = ['first', 'second'].map((path) => `GET /${path} HTTP/1.1\r\nHost: a\r\n\r\n`);
    const client = connect({ address: () => ({ port }) }, text.join(''));
    await line(/queued/);
    client.destroy();
    await line(/left/);
    await send(null, { port, agent: agent() });
    child.kill('SIGTERM');
    expect(await exited).to.equal(0);
  }).timeout(25_000);

  describe('after a signal during start-up', () => {
    const STOP = `library.stopOnSignal(server, closePools, ${GRACE_MS})`;
    const SIGNAL = `process.kill(process.pid, 'SIGTERM');
      const starting = setInterval(() => {}, 1000);
      await once(process, 'SIGTERM');
      clearInterval(starting)`;
    const LISTEN = `server.listen(0, '127.0.0.1', () => server.address().port);
      await once(server, 'listening');
      server.address().port`;

    for (const [when, steps] of Object.entries({
      'listens at once': [STOP, SIGNAL, LISTEN],
      'listens when the pools have closed': [STOP, SIGNAL, 'await sleep(100)', LISTEN],
      'listens late, and a client connects at once': [
        'const stopped = new Promise((done) => library.stopOnSignal(server, done)).then(closePools)',
        SIGNAL,
        'await stopped',
        `server.on('connection', () => console.log('accepted'))`,
        LISTEN,
        `const { execFileSync } = process.getBuiltinModule('node:child_process')`,
        `const client = 'net.connect(' + server.address().port + ', "127.0.0.1", process.exit)'`,
        `execFileSync(process.execPath, ['-e', client])`,
      ],
      'is passed to a later call': ['library.stopOnSignal(null)', SIGNAL, STOP, LISTEN],
      'is passed to a call after the shutdown': [
        'library.stopOnSignal(null)',
        SIGNAL,
        'await sleep(100)',
        LISTEN,
        STOP,
      ],
    })) {
      it(`exits with code 0 if the server ${when}`, async () => {
        const { exited, lines, errors } = startScript(`
          import { createServer } from 'node:http';
          const server = createServer();
          ${steps.join(';')}`);
        expect([await exited, lines, errors]).to.eql([0, ['pools'], []]);
      }).timeout(25_000);
    }
  });

  it('needs no closePools', async () => {
    const { child, exited, errors } = await start('() => {}', { call: 'stopOnSignal(server)' });
    child.kill('SIGTERM');
    expect([await exited, errors]).to.eql([0, []]);
  });

  it('exits with code 1 if a synchronous closePools throws', async () => {
    const call = `stopOnSignal(server, () => { throw 'no pool'; })`;
    const { child, exited, errors } = await start('() => {}', { call });
    child.kill('SIGTERM');
    expect([await exited, errors]).to.eql([1, ['no pool']]);
  });

  it('waits for the jobs of a process that has no server', async () => {
    const { exited, lines } = startScript(`
      const pool = setInterval(() => {}, 1000);
      library.stopOnSignal(null, () => {
        clearInterval(pool);
        console.log('pools');
      });
      runInCtx({}, async () => {
        onEnd(() => sleep(20, 'onEnd').then(console.log));
        process.kill(process.pid, 'SIGTERM');
        await once(shutdownSignal, 'abort');
        console.log(await sleep(20, 'job'));
      });`);
    expect([await exited, lines]).to.eql([0, ['job', 'onEnd', 'pools']]);
  });

  it('throws a TypeError for an invalid argument, and then listens to no signal', () => {
    const [server, closePools] = [http.createServer(), async () => {}];
    const listeners = process.listeners('SIGTERM');
    for (const [args, message] of [
      [[new Koa(), closePools], /server cannot be [^]*app\.listen\(\)/],
      [[undefined, closePools], /server cannot be undefined/],
      [[server, null], /closePools cannot be null\. Pass a function/],
      [[server, 5000], /closePools cannot be 5000\. Pass a function/],
      [[server, closePools()], /closePools cannot be Promise/],
      ...[0, -1, NaN, Infinity, 2 ** 30, '5000', null, { graceMs: 1 }].map((graceMs) => [
        [server, closePools, graceMs],
        /graceMs cannot be .*Pass milliseconds/,
      ]),
    ]) {
      expect(() => stopOnSignal(...args)).to.throw(TypeError, message);
    }
    expect(process.listeners('SIGTERM')).to.eql(listeners);
  });
});
