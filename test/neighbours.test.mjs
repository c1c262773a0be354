import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { brotliDecompressSync } from 'node:zlib';
import { bodyParser } from '@koa/bodyparser';
import cors from '@koa/cors';
import multer from '@koa/multer';
import Router from '@koa/router';
import { expect } from 'chai';
import Koa from 'koa';
import { tryCurrentCtx, withState } from 'koa-ambient';
import compress from 'koa-compress';
import mount from 'koa-mount';
import session from 'koa-session';
import serveStatic from 'koa-static';
import request from 'supertest';
import { createApp, send, serve } from './support/http.mjs';
import { tempFolder } from './support/system.mjs';

/** Serves `respond` behind a neighbour, and fails unless the context and its state got there. */
function behind(createNeighbour, respond, options) {
  const app = createApp({ proxy: true, keys: ['test'] }, { trustProxy: 'loopback', ...options });
  app.use((_, next) => withState({ branch: true }, next));
  app.use(createNeighbour(app));
  app.use((ctx) => {
    ctx.assert(tryCurrentCtx() === ctx && ctx.state.branch, 500, 'The context was lost');
    ctx.body = respond(ctx);
  });
  return serve(app);
}

describe('an extended app, with its context, works behind', () => {
  it('@koa/router', async () => {
    const router = new Router().get('/notes/:id', (_, next) => next());
    const server = await behind(
      () => router.routes(),
      (ctx) => ctx.params,
    );
    await request(server).get('/notes/7').expect(200, { id: '7' });
  });

  it('@koa/bodyparser', async () => {
    const server = await behind(
      () => bodyParser(),
      (ctx) => ctx.request.body,
    );
    const body = { text: 'é'.repeat(100_000) };
    await request(server).post('/').send(body).expect(200, body);
    await request(server).post('/').type('form').send('a=1').expect(200, { a: '1' });
  });

  it('@koa/multer, in its callbacks too', async () => {
    const fileFilter = (req, _, accept) => accept(null, tryCurrentCtx()?.req === req);
    const server = await behind(
      () => multer({ fileFilter }).array('file'),
      (ctx) => ctx.files.map(({ size }) => size),
    );
    const file = Buffer.alloc(500_000);
    await request(server)
      .post('/')
      .attach('file', file, 'a')
      .attach('file', file, 'b')
      .expect(200, [500_000, 500_000]);
  });

  it('koa-compress', async () => {
    const server = await behind(
      () => compress(),
      () => 'a'.repeat(5000),
    );
    const { headers, bytes } = await send(server, { headers: { 'accept-encoding': 'br' } });
    expect([headers['content-encoding'], brotliDecompressSync(bytes).length]).to.eql(['br', 5000]);
  });

  it('koa-compress, which does not change the state that a streamed body sees', async () => {
    const app = createApp().use((_, next) => withState({ where: 'branch' }, next));
    app.use(compress()).use((ctx) => {
      ctx.type = 'text';
      ctx.body = new Readable({
        read() {
          this.push(ctx.state.where ?? 'own');
          this.push(null);
        },
      });
    });
    const server = await serve(app);
    const { bytes } = await send(server, { headers: { 'accept-encoding': 'br' } });
    expect([String(brotliDecompressSync(bytes)), (await send(server)).text]).to.eql([
      'branch',
      'branch',
    ]);
  });

  it('koa-static', async () => {
    const folder = tempFolder();
    writeFileSync(join(folder, 'a.txt'), 'plain');
    writeFileSync(join(folder, 'a.txt.br'), 'packed');
    const server = await behind(
      () => serveStatic(folder),
      () => 'no such file',
    );
    const get = async (path, headers) => (await send(server, { path, headers })).text;
    expect(await get('/a.txt')).to.equal('plain');
    expect(await get('/a.txt', { 'accept-encoding': 'gzip, br' })).to.equal('packed');
    expect(await get('/b.txt')).to.equal('no such file');
  });

  it('koa-session, whose secure cookie needs a trusted proxy', async () => {
    const count = (ctx) => {
      ctx.session.views = (ctx.session.views ?? 0) + 1;
      return [ctx.session.views];
    };
    const start = (trustProxy) =>
      behind((app) => session({ secure: true }, app), count, { trustProxy });
    const get = (server) => request(server).get('/').set('X-Forwarded-Proto', 'https');

    const server = await start('loopback');
    const cookies = (await get(server).expect(200, [1])).headers['set-cookie'];
    expect(cookies[0]).to.include('; secure');
    await get(server)
      .set('Cookie', cookies.map((cookie) => cookie.split(';')[0]).join('; '))
      .expect(200, [2]);
    await get(await start('10.0.0.1')).expect(500);
  });

  it('@koa/cors', async () => {
    const server = await behind(
      () => cors(),
      (ctx) => ctx.accepts('text'),
      { vary: true },
    );
    await request(server)
      .get('/')
      .set('Origin', 'https://a.example')
      .expect('Access-Control-Allow-Origin', '*')
      .expect('Vary', 'Origin, Accept')
      .expect(200, 'text');
  });

  it('koa-mount', async () => {
    const inner = new Koa().use((ctx, next) => {
      ctx.state.seen = [tryCurrentCtx().path, ctx.xhr];
      return next();
    });
    const server = await behind(
      () => mount('/shop', inner),
      (ctx) => ctx.state.seen,
    );
    await request(server).get('/shop/cart').expect(200, ['/cart', false]);
  });
});
