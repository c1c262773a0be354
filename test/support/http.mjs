import { AsyncResource } from 'node:async_hooks';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { setImmediate as tick, setTimeout as sleep } from 'node:timers/promises';
import Koa from 'koa';
import { extend } from 'koa-ambient';

const cleanups = [];

/** Runs `fn` after the present test. */
export function afterTest(fn) {
  cleanups.push(fn);
}

/** Mocha's `before`, but what `setUp` starts lasts for the suite. It may return a last step. */
export function beforeAll(setUp) {
  const own = [];
  before(async function () {
    this.timeout(300_000);
    try {
      const last = await setUp();
      if (last) afterTest(last);
    } finally {
      own.push(...cleanups.splice(0));
    }
  });
  after(() => runCleanups(own));
}

async function runCleanups(list) {
  for (const cleanup of list.splice(0).reverse()) await cleanup();
}

/** Replaces a method until the present test is over, and gives the original. */
export function replace(object, name, method) {
  const original = object[name];
  afterTest(() => {
    object[name] = original;
  });
  object[name] = method;
  return original;
}

/** Makes each timer of `ms` fire sooner during the present test, and gives those timers. */
export function hurry(ms, sooner = 20) {
  const timers = [];
  const real = replace(globalThis, 'setTimeout', (fn, delay, ...args) => {
    if (delay !== ms) return real(fn, delay, ...args);
    timers.push(real(fn, sooner, ...args));
    return timers.at(-1);
  });
  return timers;
}

/**
 * Captures each timer of `ms` (by default, every timer) that starts during the present test, and
 * gives the list. A captured timer never fires by itself: `timers.fire()` runs those that have not
 * been cleared. `timers.started` resolves when the first one starts.
 */
export function captureTimers(ms) {
  const timers = [];
  const callbacks = new Map();
  const started = gate();

  const realSet = replace(globalThis, 'setTimeout', (fn, delay, ...args) => {
    if (ms !== undefined && delay !== ms) return realSet(fn, delay, ...args);
    // A real timer that is never due, so that ref(), unref() and hasRef() work.
    const timer = realSet(() => {}, 2 ** 31 - 1);
    timer.delay = delay;
    timers.push(timer);
    callbacks.set(timer, AsyncResource.bind(fn.bind(timer, ...args)));
    started.open();
    return timer;
  });
  const realClear = replace(globalThis, 'clearTimeout', (timer) => {
    if (callbacks.delete(timer)) timer.isCleared = true;
    realClear(timer);
  });
  afterTest(() => {
    for (const timer of timers) realClear(timer);
  });

  function fire() {
    for (const timer of [...timers]) {
      const callback = callbacks.get(timer);
      clearTimeout(timer);
      callback?.();
    }
  }
  return Object.assign(timers, { started, fire });
}

/** The messages of the process warnings during the present test, which are not printed. */
export function collectWarnings() {
  const warnings = [];
  replace(process, 'emitWarning', (message) => warnings.push(String(message)));
  return warnings;
}

/** What is passed to `console.error` during the present test, which is not printed. */
export function collectConsoleErrors() {
  const printed = [];
  replace(console, 'error', (it) => printed.push(it));
  return printed;
}

/** What would have ended the process during the present test. Mocha does not see these errors. */
export function collectCrashes() {
  const crashes = [];
  for (const event of ['uncaughtException', 'unhandledRejection']) {
    const mochas = process.listeners(event);
    process.removeAllListeners(event).on(event, (error) => crashes.push(error));
    afterTest(() => {
      process.removeAllListeners(event);
      for (const listener of mochas) process.on(event, listener);
    });
  }
  return crashes;
}

const unhandledRejections = [];

export const mochaHooks = {
  beforeAll() {
    // An unhandled rejection crashes a user's server, but Mocha lets the test pass.
    process.on('unhandledRejection', (error) => unhandledRejections.push(error));

    // Many tests misconfigure an app on purpose. Those about the warnings collect them.
    const { emitWarning } = process;
    process.emitWarning = (...args) => {
      if (!/^koa-ambient/.test(args[0])) emitWarning(...args);
    };
  },

  async afterEach() {
    await runCleanups(cleanups);
    const errors = unhandledRejections.splice(0);
    if (errors.length > 0) throw new Error('Unhandled rejection', { cause: errors[0] });
  },
};

/** An extended app whose errors are collected in `app.errors`. */
export function createApp(settings, options) {
  const app = extend(new Koa(settings), options);
  app.errors = [];
  return app.on('error', (error) => app.errors.push(error));
}

/** Listens on loopback, or where `address` says, until the test is over. */
export async function listen(server, address = { host: '127.0.0.1', port: 0 }) {
  const sockets = new Set();
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket));
  });
  afterTest(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  await once(server.listen(address), 'listening');
  return server;
}

export function serve(app, address) {
  return listen(http.createServer(app.callback()), address);
}

/** Serves one middleware on a new extended app, which is `server.app`. */
export async function serveWith(middleware, settings, options) {
  const app = createApp(settings, options).use(middleware);
  return Object.assign(await serve(app), { app });
}

/** Serves an app over HTTP/2, and gives a client's session. */
export async function serveHttp2(app) {
  const server = await listen(http2.createServer(app.callback()));
  const session = http2.connect(`http://127.0.0.1:${server.address().port}`);
  afterTest(() => session.destroy());
  return session;
}

/** Sends one request, its headers exactly as given, and collects the response. */
export async function send(server, { body, client = http, ...options } = {}) {
  const target = server ? { port: server.address().port } : {};
  const req = client.request({ host: '127.0.0.1', agent: false, ...target, ...options });
  const [res] = await once(req.end(body), 'response');
  const bytes = Buffer.concat(await res.toArray());
  return { status: res.statusCode, headers: res.headers, bytes, text: bytes.toString() };
}

/** Opens a raw connection and writes `text` to it. */
export function connect(server, text = 'GET / HTTP/1.1\r\nHost: test\r\n\r\n') {
  const socket = net.connect(server.address().port, '127.0.0.1');
  socket.on('error', () => {}).write(text);
  return socket;
}

/** What `fn(ctx)` gives during a real request that seems to come from `peer`. */
export async function during(fn, { settings, options, headers, peer = '10.0.0.1' } = {}) {
  let result;
  const handle = async (ctx) => {
    result = await fn(ctx);
  };
  const server = await serveWith(handle, settings, options);
  server.on('connection', (socket) => {
    Object.defineProperty(socket, 'remoteAddress', { value: peer ?? undefined });
  });
  await send(server, { headers });
  if (server.app.errors.length > 0) throw server.app.errors[0];
  return result;
}

/** A `ctx` with no server, for tests that need thousands. */
export function contextOf(app, headers, remoteAddress = '10.0.0.1') {
  return app.createContext({ headers, url: '/', socket: { remoteAddress } }, {});
}

/** A promise that `open(value)` resolves. */
export function gate() {
  let open;
  const promise = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(promise, { open });
}

/**
 * Resolves to `value` after ten turns of the event loop, which is more than the library needs to end
 * a request. A sleep cannot promise that: after a stall, its timer fires in the very next turn. This
 * does not wait for the network, so wait for the client or the response first.
 */
export async function severalTurns(value) {
  for (let turn = 0; turn < 10; turn++) await tick();
  return value;
}

/** Whether `promise` is still pending after 30 ms and several turns of the event loop. */
export function isPending(promise) {
  // After a stall, the timer fires before the I/O callbacks that are due, so wait for those too.
  const waited = sleep(30).then(() => severalTurns(true));
  return Promise.race([promise.then(() => false), waited]);
}

/** Waits for something that no event announces. */
export async function until(condition, what = condition) {
  for (const deadline = Date.now() + 15_000; !(await condition()); await sleep(5)) {
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${what}`);
  }
}

export async function rejection(promise) {
  const [{ status, reason }] = await Promise.allSettled([promise]);
  if (status === 'fulfilled') throw new Error('Expected a rejection');
  return reason;
}

export function heapAfterCollection() {
  globalThis.gc();
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}
