import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { stopOnSignal } from 'koa-ambient';
import { afterTest, connect, send } from '../support/http.mjs';
import {
  FAKE_LIMITS,
  GRACE_MS,
  HURRY_GRACE,
  keepAlive as agent,
  openResponse,
  startApp as start,
  startScript,
} from '../support/shutdown.mjs';

const LARGE = 20_000_000;
/** The child signals itself. A listener for a signal would not keep it alive until then. */
const SIGNAL = `process.kill(process.pid, 'SIGTERM');
  const starting = setInterval(() => {}, 1000);
  await once(process, 'SIGTERM');
  clearInterval(starting)`;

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

  for (const [where, workers] of Object.entries({
    'despite repeated signals': 0,
    'in a worker': 1,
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
      const { child, exited, lines, line, port } = await start(handler, { workers });
      const response = send(null, { port, agent: agent() });
      await line(/arrived/);
      child.kill('SIGTERM');
      expect([(await response).text, await exited]).to.eql(['whole', 0]);
      expect(lines.slice(2)).to.eql(['onEnd', 'pools', ...(workers ? ['worker 0'] : [])]);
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

  describe('gives up with code 1', () => {
    const NEVER = '() => new Promise(() => {})';

    for (const [what, code] of Object.entries({
      'a job': `library.stopOnSignal(null, closePools, 50); runInCtx({}, ${NEVER})`,
      closePools: `library.stopOnSignal(null, ${NEVER}, 50)`,
      'the closePools of a late call': `library.stopOnSignal(null, undefined, 50);
        process.once('beforeExit', () => library.stopOnSignal(null, ${NEVER}, 50))`,
    })) {
      it(`if ${what} never settles, and no handle is open`, async () => {
        const { exited, errors } = startScript(`${code}; ${SIGNAL}`);
        expect(await exited).to.equal(1);
        expect(errors.join()).to.match(/^Gave up on shutting down/);
      });
    }

    for (const [what, code] of Object.entries({
      'the server to close (open connections: 2)': `
        const server = net.createServer().listen(0, '127.0.0.1');
        await once(server, 'listening');
        for (let count = 0; count < 2; count++) {
          net.connect(server.address().port, '127.0.0.1');
          await once(server, 'connection');
        }
        library.stopOnSignal(server, closePools, ${GRACE_MS});
        isStuck = () => !server.listening`,
      'drain() (unfinished requests and jobs: 2)': `
        library.stopOnSignal(null, closePools, ${GRACE_MS});
        for (let count = 0; count < 2; count++) runInCtx({}, ${NEVER})`,
      closePools: `library.stopOnSignal(null, () => {
          isStuck = () => true;
          return new Promise(() => {});
        }, ${GRACE_MS});
        isStuck = () => false`,
      'the process to exit (open handles: TCPServerWrap, Timeout)': `
        library.stopOnSignal(null, () => { isStuck = () => true; }, ${GRACE_MS});
        isStuck = () => false;
        console.log('This opens a handle that does not keep the process alive.');
        net.createServer().listen(0, '127.0.0.1');
        for (let count = 0; count < 2; count++) setInterval(() => {}, 1000)`,
    })) {
      it(`and says that it waited for ${what}`, async () => {
        const { exited, errors } = startScript(`
          import net from 'node:net';
          ${FAKE_LIMITS}
          let isStuck = () => true;
          ${code};
          ${SIGNAL};
          do await sleep(1); while (!isStuck());
          passTime(${2 * GRACE_MS});`);
        const message = `Gave up on shutting down after 1200000 ms, while waiting for ${what}`;
        expect([await exited, errors]).to.eql([1, [message]]);
      });
    }
  });

  it('waits for a job that only an unref() timer will finish', async () => {
    const { exited, lines } = startScript(`
      library.stopOnSignal(null, closePools, ${GRACE_MS});
      runInCtx({}, async () => {
        ${SIGNAL};
        console.log(await sleep(20, 'job', { ref: false }));
      });`);
    expect([await exited, lines]).to.eql([0, ['job', 'pools']]);
  });

  for (const [when, steps] of Object.entries({
    before: `stop(); ${SIGNAL}`,
    after: `detach(() => library.stopOnSignal(null)); ${SIGNAL}; stop()`,
  })) {
    it(`waits for the job that calls it ${when} the signal, and runs nothing in its context`, async () => {
      const { exited, lines } = startScript(`
        import { AsyncLocalStorage } from 'node:async_hooks';
        const { detach, tryCurrentCtx } = library;
        const trace = new AsyncLocalStorage();
        const print = (what) => console.log(what, Boolean(tryCurrentCtx() ?? trace.getStore()));
        const stop = () => library.stopOnSignal(null, () => print('pools'));
        shutdownSignal.onabort = () => print('abort');
        trace.run('start-up', runInCtx, {}, async () => {
          ${steps};
          for (let turn = 0; turn < 10; turn++) await new Promise(setImmediate);
          print('job');
        });`);
      expect([await exited, lines]).to.eql([0, ['abort false', 'job true', 'pools false']]);
    });
  }

  for (const [how, fail] of Object.entries({
    rejects: `() => Promise.reject('no pool')`,
    throws: `() => { throw 'no pool'; }`,
    'rejects after a late call': `async () => {
      await null;
      library.stopOnSignal(null, () => sleep(50, 'late pools').then(console.log));
      throw 'no pool';
    }`,
  })) {
    it(`lets every other closePools finish if one ${how}, and then exits with code 1`, async () => {
      const { exited, lines, errors } = startScript(`
        setInterval(() => {}, 1000);
        library.stopOnSignal(null, ${fail}, ${GRACE_MS});
        library.stopOnSignal(null, () => sleep(20).then(closePools));
        library.stopOnSignal(null, () => sleep(10).then(() => Promise.reject('no cache')));
        ${SIGNAL}`);
      expect([await exited, errors]).to.eql([1, ['no pool', 'no cache']]);
      expect(lines).to.eql(how.includes('late') ? ['pools', 'late pools'] : ['pools']);
    });
  }

  for (const workers of [0, 1]) {
    it(`exits at once on a later signal${workers ? ', in a worker' : ''}`, async () => {
      const handler = `() => {
        waitUntil(sleep(3_600_000));
        shutdownSignal.onabort = () => setInterval(() => process.kill(process.pid), 100);
      }`;
      const { child, errors, exited, lines, port } = await start(handler, { workers });
      await send(null, { port });
      child.kill('SIGTERM');
      expect([await exited, errors[0]]).to.eql([1, 'Stopped by a second signal']);
      expect(lines.slice(2)).to.eql(workers ? ['worker 1'] : []);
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

  for (const workers of [0, 1]) {
    it(`closes two servers before their pools${workers ? ', in a worker' : ''}`, async () => {
      // This response has nothing to clean up, so only its server waits for it.
      const handler = `(ctx) => {
        ctx.respond = false;
        ctx.res.write('open');
        process.once('SIGTERM', () => setTimeout(() => ctx.res.end(() => console.log('sent')), 300));
      }`;
      const call = `stopOnSignal(createServer(), closePools, 50);
        stopOnSignal(createServer(), async () => console.log('other pools'), 50);
        stopOnSignal(server, closePools, 30_000)`;
      const { child, exited, lines, port } = await start(handler, { call, workers });
      const body = await clients.http(port);
      child.kill('SIGTERM');
      expect([String(await body.toArray()), await exited]).to.eql(['open', 0]);
      const expected = ['sent', 'pools', 'other pools', ...(workers ? ['worker 0'] : [])];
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
