import http from 'node:http';
import { createRequire } from 'node:module';
import { expect } from 'chai';
import { onEnd } from 'koa-ambient';
import { connect, createApp, gate, listen, serveHttp2 } from './http.mjs';

/** Koa 2 takes no web stream for a body. */
export const KOA_3 = parseInt(createRequire(import.meta.url)('koa/package.json').version) >= 3;

export const COMPLETE = { error: undefined, aborted: false };
export const ABORTED = { error: undefined, aborted: true };
export const HUGE = Buffer.alloc(32 * 1024 * 1024);
export const boom = new Error('boom');

/** The outcome of one request, which `handle(ctx, client)` answers. */
export async function outcomeOf(open, handle) {
  const ended = gate();
  const app = createApp().use((ctx) => {
    const { signal } = ctx;
    onEnd((outcome) => ended.open([outcome, signal.aborted]));
    return handle(ctx, client);
  });
  const client = await open(app);
  const [outcome, signalled] = await ended;
  expect(signalled).to.equal(outcome.aborted);
  return outcome;
}

export const protocols = {
  async 'HTTP/1.1'(app, method = 'GET') {
    const server = await listen(http.createServer(app.callback()));
    return connect(server, `${method} / HTTP/1.1\r\nHost: test\r\n\r\n`).resume();
  },
  async 'HTTP/2'(app, method = 'GET') {
    return (await serveHttp2(app))
      .request({ ':method': method })
      .on('error', () => {})
      .resume();
  },
};
