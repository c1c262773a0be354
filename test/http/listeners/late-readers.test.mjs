import { once } from 'node:events';
import http from 'node:http';
import { constants } from 'node:http2';
import { PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import multer from '@koa/multer';
import { expect } from 'chai';
import { currentCtx, drain, perRequest } from 'koa-ambient';
import { koaBody } from 'koa-body';
import {
  connect,
  createApp,
  gate,
  listen,
  serve,
  serveHttp2,
  severalTurns,
} from '../../support/http.mjs';
import { boom } from '../../support/outcome.mjs';

const MULTIPART = 'multipart/form-data; boundary=b';
const START = '--b\r\nContent-Disposition: form-data; name="a"\r\n\r\nhalf';
const HEAD = `POST / HTTP/1.1\r\nHost: a\r\nContent-Type: ${MULTIPART}\r\nContent-Length: 999\r\n\r\n`;

const http2Upload = (code) => async (app) => {
  const headers = { ':method': 'POST', 'content-type': MULTIPART, 'content-length': 999 };
  const leaving = new AbortController();
  const stream = (await serveHttp2(app)).request(headers, { signal: leaving.signal });
  stream.on('error', () => {}).write(START);
  return () => {
    if (code === constants.NGHTTP2_CANCEL) leaving.abort();
    else stream.destroy();
  };
};

/** Each starts an upload, and gives a function that cancels it. */
const uploads = {
  async 'HTTP/1.1'(app) {
    const client = connect(await serve(app), HEAD + START);
    return () => client.destroy();
  },
  'HTTP/2': http2Upload(constants.NGHTTP2_CANCEL),
  'HTTP/2, reset with NO_ERROR': http2Upload(constants.NGHTTP2_NO_ERROR),
};

const closed = (req) => new Promise((resolve) => req.on('close', resolve));

/** Cancels an upload between `before` and `after`, and gives the app once it has drained. */
async function cancel(upload, { before, after }) {
  const arrived = gate();
  const app = createApp().use(async (ctx, next) => {
    before?.(ctx);
    arrived.open();
    await closed(ctx.req);
    await severalTurns();
    await next();
  });
  const leave = await upload(app.use(after));
  await arrived;
  leave();
  await drain({ app });
  return app;
}

function record(req, heard, add = 'on') {
  for (const event of ['aborted', 'error', 'close']) {
    req[add](event, (error) => heard.push([event, error?.code, currentCtx().req === req]));
  }
}

for (const [protocol, upload] of Object.entries(uploads)) {
  describe(`a reader that comes after a client disconnect over ${protocol}`, () => {
    for (const [name, parser] of [
      ['@koa/multer', multer().any()],
      ['koa-body', koaBody({ multipart: true })],
    ]) {
      it(`settles, and gives its connection back: ${name}`, async () => {
        const log = [];
        const connection = perRequest(() => 1, { dispose: () => log.push('released') });
        const after = (ctx) =>
          parser(ctx, async () => log.push('parsed')).catch(() => log.push('rejected'));
        await cancel(upload, { before: connection.get, after });
        expect(log).to.eql(['rejected', 'released']);
      });
    }

    for (const [how, read] of Object.entries({
      data: (req) => req.on('data', () => {}),
      readable: (req) => req.on('readable', () => {}),
      resume: (req) => req.resume(),
      pipe: (req) => req.pipe(new PassThrough()),
    })) {
      it(`hears once, through ${how}, what an early listener heard`, async () => {
        const [early, late, lateOnce] = [[], [], []];
        await cancel(upload, {
          before: ({ req }) => record(req, early),
          async after({ req }) {
            record(req, late);
            read(req);
            record(req, lateOnce, 'once');
            await closed(req);
            read(req);
            await severalTurns();
          },
        });
        expect(early.map(([event]) => event)).to.include.members(['aborted', 'close']);
        expect([late, lateOnce]).to.eql([early, early]);
      });
    }

    it('hears nothing if it does not read, or has stopped listening', async () => {
      const heard = [];
      const after = async ({ req }) => {
        record(req, heard);
        await severalTurns();
        for (const event of ['aborted', 'error', 'close']) req.removeAllListeners(event);
        req.resume();
        await severalTurns();
      };
      await cancel(upload, { after });
      expect(heard).to.eql([]);
    });

    it('ends a pipeline, and has a listener that throws reported', async () => {
      const app = await cancel(upload, {
        async after({ req }) {
          req.on('aborted', () => {
            throw boom;
          });
          await Promise.allSettled([pipeline(req, new PassThrough().resume()), closed(req)]);
        },
      });
      expect(app.errors.filter((error) => error === boom)).to.have.length(1);
    });
  });
}

it('a reader hears of a client disconnect that came before the request reached the app', async () => {
  const app = createApp().use(multer().any());
  const server = http.createServer((req, res) => {
    req.on('close', () => setImmediate(app.callback(), req, res));
    client.destroy();
  });
  const client = connect(await listen(server), HEAD + START);
  expect((await once(app, 'error'))[0].message).to.equal('Request aborted');
});
