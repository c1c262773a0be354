import { once } from 'node:events';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { drain, extend, onEnd, tryCurrentCtx, waitUntil, withState } from 'koa-ambient';
import { tableRows } from '../support/docs.mjs';
import { connect, gate, send, serve, severalTurns } from '../support/http.mjs';

/** The closest equivalent of each feature, in plain Koa and in this library. */
const SIDES = {
  koa: {
    setUp: (app) => app,
    current: (app) => app.currentContext,
    branch(ctx, values, fn) {
      Object.assign(ctx.state, values);
      return fn();
    },
    atEnd: (ctx, fn) => ctx.res.on('close', fn),
    inBackground() {},
    afterClose() {},
  },
  ours: {
    setUp: (app) => extend(app),
    current: tryCurrentCtx,
    branch: (_, values, fn) => withState(values, fn),
    atEnd: (_, fn) => onEnd(fn),
    inBackground: waitUntil,
    afterClose: (app) => drain({ app }),
  },
};

const answer = (headers, read) => async (app) => {
  app.use(async (ctx) => {
    ctx.body = String(await read(ctx));
  });
  const server = await serve(app);
  return (await send(server, { headers })).text;
};

/** By row: what Koa gives, what we give, and how to find out. */
const ROWS = {
  'The request body arrives after the headers': [
    false,
    true,
    async (app, { current }) => {
      const seen = gate();
      app.use((ctx) => {
        ctx.req.on('data', () => seen.open(current(app) === ctx));
        client.write('x');
        return seen;
      });
      const client = connect(
        await serve(app),
        'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n',
      );
      return seen;
    },
  ],
  'Parallel tasks write to `ctx.state`': [
    'b,b',
    'a,b',
    (app, { branch }) => {
      const work = (ctx, shop) => branch(ctx, { shop }, () => tick().then(() => ctx.state.shop));
      return answer({}, (ctx) => Promise.all([work(ctx, 'a'), work(ctx, 'b')]))(app);
    },
  ],
  'The client disconnects': [
    'working',
    'finished',
    async (app, { atEnd }) => {
      const seen = gate();
      app.use(async (ctx) => {
        let handler = 'working';
        atEnd(ctx, () => seen.open(handler));
        client.destroy();
        await once(ctx.res, 'close');
        handler = await severalTurns('finished');
      });
      const client = connect(await serve(app));
      return seen;
    },
  ],
  'The server shuts down': [
    'working',
    'finished',
    async (app, { inBackground, afterClose }) => {
      let work = 'working';
      const closed = gate();
      async function finishLater() {
        await closed;
        work = await severalTurns('finished');
      }
      const server = await serve(app.use(() => inBackground(finishLater())));
      await send(server);
      await once(server.close(), 'close');
      closed.open();
      await afterClose(app);
      return work;
    },
  ],
  'A client forges `X-Forwarded-For`': [
    '192.0.2.66',
    '203.0.113.7',
    answer({ 'X-Forwarded-For': '192.0.2.66, 203.0.113.7' }, (ctx) => ctx.ip),
  ],
  'A client forges `X-Forwarded-Host`': [
    'forged.example',
    'shop.example',
    answer({ Host: 'shop.example', 'X-Forwarded-Host': 'forged.example' }, (ctx) => ctx.host),
  ],
  'A cache stores a negotiated response': [
    undefined,
    'Accept-Language',
    async (app) => {
      const server = await serve(app.use((ctx) => ctx.acceptsLanguages('en', 'de')));
      return (await send(server)).headers.vary;
    },
  ],
  'A browser asks for `zh-TW, zh`, and you offer `zh-Hans` and `zh-Hant`': [
    'zh-Hans',
    'zh-Hant',
    answer({ 'Accept-Language': 'zh-TW,zh;q=0.9' }, (ctx) =>
      ctx.acceptsLanguages('zh-Hans', 'zh-Hant'),
    ),
  ],
};

describe('the comparison with Koa', () => {
  it('covers each row in the README', () => {
    const rows = tableRows('README.md', "Why not Koa's `asyncLocalStorage`?");
    expect(ROWS).to.include.keys(rows.map(([when]) => when));
  });

  for (const [when, [koa, ours, observe]] of Object.entries(ROWS)) {
    it(`holds when: ${when}`, async () => {
      const on = (side) =>
        observe(side.setUp(new Koa({ asyncLocalStorage: true, proxy: true })), side);
      expect([await on(SIDES.koa), await on(SIDES.ours)]).to.eql([koa, ours]);
    });
  }
});
