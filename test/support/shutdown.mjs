import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { userProject } from './docs.mjs';
import { until } from './http.mjs';
import { accepts, createCertificate, startNode } from './system.mjs';

/** Longer than any test may take, so a test fails if its shutdown waits for `graceMs`. */
export const GRACE_MS = 600_000;

/** Makes the child's `graceMs` pass quickly, but leaves it the full time to exit afterwards. */
export const HURRY_GRACE = `
  for (const name of ['setTimeout', 'setInterval']) {
    const real = globalThis[name];
    globalThis[name] = (fn, ms) => real(fn, ms === ${GRACE_MS} ? 50 : ms);
  }`;

/** Gives the child `passTime(ms)`, which runs its timers of up to `ms` that are `GRACE_MS` or more. */
export const FAKE_LIMITS = `
  const [limits, realSetTimeout] = [[], setTimeout];
  globalThis.setTimeout = (fn, ms) => {
    if (ms >= ${GRACE_MS}) limits.push({ fn, ms });
    return realSetTimeout(fn, ms);
  };
  const passTime = (ms) => limits.filter((limit) => limit.ms <= ms).forEach(({ fn }) => fn());`;

export const keepAlive = () => new http.Agent({ keepAlive: true });

/** Runs `code` in a child process. There, `resumed` resolves when the test calls `resume()`. */
export function startScript(code, { folder = userProject(), ...options } = {}) {
  const file = join(folder, 'main.js');
  writeFileSync(
    file,
    `import { once } from 'node:events';
    import { readSync } from 'node:fs';
    import { setTimeout as sleep } from 'node:timers/promises';
    import Koa from 'koa';
    import * as library from 'koa-ambient';
    const { extend, onEnd, perRequest, runInCtx, shutdownSignal, waitUntil } = library;
    const resumed = once(process, 'SIGUSR2');
    const closePools = async () => console.log('pools');
    ${code}`,
  );
  // The code under test runs only in the child, so its coverage has to count.
  const env = { NODE_V8_COVERAGE: process.env.NODE_V8_COVERAGE };
  const started = startNode([file], { env, ...options });
  return { ...started, resume: () => started.child.kill('SIGUSR2') };
}

const SERVER_FACTORIES = {
  http: `import { createServer } from 'node:http'`,
  https: `import { createServer } from 'node:https'`,
  http2: `import { createServer } from 'node:http2'`,
  'http2 with TLS': `import { createSecureServer as createServer } from 'node:http2'`,
};

/** Starts a child that serves `handler`. It prints its port, and "arrived" for each request. */
export async function startApp(handler, options = {}) {
  const { graceMs = GRACE_MS, endTimeout, protocol = 'http', workers = 0 } = options;
  const { call = `stopOnSignal(server, closePools, ${graceMs})` } = options;
  const { folder = userProject(), setUp = '' } = options;
  const hasTls = /https|TLS/.test(protocol);
  const pem = hasTls ? readFileSync(createCertificate(folder, 'localhost'), 'utf8') : undefined;
  const settings = { keepAliveTimeout: GRACE_MS, allowHTTP1: true, key: pem, cert: pem };

  const script = `
    import cluster from 'node:cluster';
    ${SERVER_FACTORIES[protocol]};
    import { stopOnSignal } from 'koa-ambient';
    if (${workers} > 0 && cluster.isPrimary) {
      stopOnSignal(null, undefined, ${graceMs});
      cluster.on('exit', (worker, code) => console.log('worker', code));
      for (let count = 0; count < ${workers}; count++) cluster.fork();
    } else {
      const app = extend(new Koa(), { endTimeout: ${endTimeout} }).use((ctx) => {
        console.log('arrived');
        return (${handler})(ctx);
      });
      const server = createServer(${JSON.stringify(settings)}, app.callback());
      ${setUp};
      server.listen(0, '127.0.0.1', () => console.log(server.address().port));
      ${call};
    }`;
  const server = startScript(script, { folder });
  const [port] = await server.line(/^\d+$/);
  await until(() => server.lines.filter((line) => line === port).length >= workers);

  /** Sends the signal, and waits until the server has stopped listening. */
  async function terminate() {
    server.child.kill('SIGTERM');
    await untilRefused(port);
  }
  return { ...server, port, pem, terminate };
}

export function untilRefused(port) {
  const isRefused = () =>
    accepts({ host: '127.0.0.1', port }).then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    );
  return until(isRefused, 'the server to stop listening');
}

/** Starts a request on a connection that the client keeps, and gives the unread response. */
export async function openResponse(port, options) {
  const request = http.get({ host: '127.0.0.1', port, agent: keepAlive(), ...options });
  return (await once(request, 'response'))[0];
}
