import { expect } from 'chai';
import { send, until } from '../support/http.mjs';
import {
  FAKE_LIMITS,
  GRACE_MS,
  keepAlive,
  startApp,
  startScript,
  untilRefused,
} from '../support/shutdown.mjs';

const STOP = `library.stopOnSignal(null, () => console.log('primary'), ${GRACE_MS})`;
const FORWARD = `for (const signal of ['SIGTERM', 'SIGINT']) {
  process.on(signal, () => {
    cluster.on('exit', (_, code) => {
      if (code !== 0) process.exitCode = 1;
    });
    for (const worker of Object.values(cluster.workers)) worker.process.kill(signal);
  });
}`;

/** Starts workers in a process group of their own. Each has a job that lasts until `resume()`. */
async function startCluster(inPrimary, { count = 2, inWorker = '' } = {}) {
  const script = `
    import cluster from 'node:cluster';
    if (cluster.isPrimary) {
      ${inPrimary};
      cluster.on('message', (worker, message) => console.log('message', message));
      for (let count = 0; count < ${count}; count++) cluster.fork();
    } else {
      const server = extend(new Koa()).listen(0, '127.0.0.1');
      library.stopOnSignal(server, closePools, ${GRACE_MS});
      runInCtx({}, () => resumed);
      process.on('message', (message) => console.log('message', message));
      ${inWorker};
      await once(server, 'listening');
      console.log('worker', process.pid, server.address().port);
    }`;
  const primary = startScript(script, { detached: true });
  await until(() => primary.lines.length === count);
  const pids = primary.lines.map((line) => Number(line.split(' ')[1]));
  const port = primary.lines[0].split(' ')[2];

  function resumeWorkers() {
    for (const pid of pids) process.kill(pid, 'SIGUSR2');
  }
  return { ...primary, pids, port, resumeWorkers };
}

describe('stopOnSignal() in a cluster', function () {
  this.timeout(30_000);

  for (const [when, [inPrimary, sign, signal]] of Object.entries({
    'only the primary gets SIGTERM': [STOP, 1, 'SIGTERM'],
    'the whole process group gets SIGINT': [STOP, -1, 'SIGINT'],
    'the primary forwards the signal as well': [`${FORWARD}; ${STOP}`, 1, 'SIGTERM'],
    "only the primary's own code forwards the signal": [FORWARD, 1, 'SIGTERM'],
  })) {
    it(`lets the workers clean up first if ${when}`, async () => {
      const { child, errors, exited, lines, port, resumeWorkers } = await startCluster(inPrimary);
      process.kill(sign * child.pid, signal);
      await untilRefused(port);
      resumeWorkers();
      expect([await exited, errors]).to.eql([0, []]);
      const last = inPrimary.includes(STOP) ? ['primary'] : [];
      expect(lines.slice(2)).to.eql(['pools', 'pools', ...last]);
    });
  }

  it('cannot clean up a worker whose primary does not call it, as the docs warn', async () => {
    const { child, exited, lines } = await startCluster('', { count: 1 });
    process.kill(-child.pid, 'SIGTERM');
    expect([await exited, lines.slice(1)]).to.eql(['SIGTERM', []]);
  });

  it('finishes the shutdown if a worker is killed, and then exits with code 1', async () => {
    const { child, errors, exited, lines, pids, port } = await startCluster(STOP);
    child.kill('SIGTERM');
    await untilRefused(port);
    process.kill(pids[0], 'SIGKILL');
    process.kill(pids[1], 'SIGUSR2');
    expect([await exited, lines.slice(2)]).to.eql([1, ['pools', 'primary']]);
    expect(errors).to.eql([`Worker ${pids[0]} exited with SIGKILL during the shutdown`]);
  });

  it('stops a worker that is forked after the signal', async () => {
    const inPrimary = `${STOP};
      cluster.once('exit', () => cluster.fork().on('exit', () => console.log('replacement')))`;
    const { child, exited, lines, resumeWorkers } = await startCluster(inPrimary, {
      count: 1,
      inWorker: `if (cluster.worker.id > 1) process.kill(process.pid, 'SIGUSR2')`,
    });
    resumeWorkers();
    child.kill('SIGTERM');
    expect([await exited, lines.slice(-2)]).to.eql([0, ['replacement', 'primary']]);
  });

  it('does not interrupt a worker that was already shutting down', async () => {
    // This timer is due after the one that makes the worker obey a second signal.
    const inWorker = `shutdownSignal.onabort = async () => {
        await sleep(1001);
        await new Promise(setImmediate);
        process.once('SIGTERM', () => process.kill(process.pid, 'SIGUSR2'));
        process.kill(process.ppid);
      }`;
    const { exited, lines, pids } = await startCluster(STOP, { count: 1, inWorker });
    process.kill(pids[0]);
    expect([await exited, lines.slice(1)]).to.eql([0, ['pools', 'primary']]);
  });

  it('outlasts the time limit of a worker with the same graceMs', async () => {
    const inPrimary = `${FAKE_LIMITS} ${STOP};
      shutdownSignal.onabort = () => passTime(${2.5 * GRACE_MS})`;
    const { child, exited, lines, resumeWorkers } = await startCluster(inPrimary, { count: 1 });
    resumeWorkers();
    child.kill('SIGTERM');
    expect([await exited, lines.slice(1)]).to.eql([0, ['pools', 'primary']]);
  });

  it('gives up on its workers in the end, and says so', async () => {
    const inPrimary = `${FAKE_LIMITS} ${STOP};
      shutdownSignal.onabort = () => setImmediate(passTime, ${3 * GRACE_MS})`;
    const { child, errors, exited } = await startCluster(inPrimary, { count: 1 });
    child.kill('SIGTERM');
    expect(await exited).to.equal(1);
    expect(errors[0]).to.match(/waiting for the workers to exit \(running workers: 1\)$/);
  });

  it('makes no client reconnect while another worker still listens', async () => {
    // One worker answers once it has stopped listening. The other stalls before it sees the signal.
    const handler = `async (ctx) => {
      ctx.body = String(process.pid);
      if (ctx.path === '/stall') {
        console.log('stalled');
        readSync(0, Buffer.alloc(1));
      }
      if (ctx.path === '/early') while (server.listening) await sleep(1);
    }`;
    const server = await startApp(handler, { workers: 2 });
    const { port } = server;
    const [first, second] = [keepAlive(), keepAlive()];
    const { text: pid } = await send(null, { port, agent: first });
    expect((await send(null, { port, agent: second })).text).to.not.equal(pid);

    const early = send(null, { port, agent: first, path: '/early' });
    const stalled = send(null, { port, agent: second, path: '/stall' });
    await server.line(/stalled/);
    server.child.kill('SIGTERM');
    expect((await early).headers.connection).to.equal('keep-alive');
    server.child.stdin.write('.');
    expect([(await stalled).status, await server.exited]).to.eql([200, 0]);
  });

  it('does not wait for ever for a worker that goes on listening', async () => {
    const script = `
      import cluster from 'node:cluster';
      import { createServer } from 'node:http';
      if (cluster.isPrimary) {
        ${STOP};
        const [ours, other] = [cluster.fork(), cluster.fork()];
        ours.on('exit', () => other.process.kill('SIGUSR2'));
        await Promise.all([once(ours, 'listening'), once(other, 'listening')]);
        process.kill(process.pid);
      } else if (cluster.worker.id === 1) {
        const real = setTimeout;
        globalThis.setTimeout = (fn, ms) => real(fn, ms === ${GRACE_MS / 2} ? 1 : ms);
        library.stopOnSignal(createServer().listen(0, '127.0.0.1'), closePools, ${GRACE_MS});
      } else {
        process.on('SIGTERM', () => resumed.then(() => process.exit(0)));
        createServer().listen(0, '127.0.0.1');
      }`;
    const { exited, lines } = startScript(script);
    expect([await exited, lines]).to.eql([0, ['pools', 'primary']]);
  });

  it('answers the connections that the primary had not yet passed on', async () => {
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
});
