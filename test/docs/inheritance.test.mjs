import { AsyncLocalStorage } from 'node:async_hooks';
import http from 'node:http';
import { expect } from 'chai';
import { detach, drain, onEnd, perRequest, runInCtx, tryCurrentCtx, withState } from 'koa-ambient';
import { tableRows } from '../support/docs.mjs';
import { standIn } from '../support/drivers.mjs';
import { connect, createApp, gate, listen, send, serve } from '../support/http.mjs';

/** For each row of the table, how to hand over a function. */
const ROWS = {
  '`withState`': (fn) => withState({}, fn),
  '`runInCtx`, with a new `ctx`': (fn) => runInCtx({}, fn),
  '`detach`': (fn) => detach(fn),
  '[`database.run`](transactions.md)': (fn, database) => database.run(fn),
  '`database.outside`': (fn, database) => database.outside(fn),
  'an `afterCommit` callback': (fn, database) => database.afterCommit(fn),
  'an `onEnd` callback': (fn) => onEnd(fn),
  'a `perRequest` factory': (fn) => perRequest(fn).get(),
  'a `perRequest` `dispose`': (fn) => perRequest(() => 1, { dispose: fn }).get(),
};

describe('the table of what each function inherits', () => {
  for (const [name, ...cells] of tableRows('docs/context.md', 'What each function inherits')) {
    it(`is right about ${name}`, async () => {
      const { database, root } = standIn();
      const otherLibrary = new AsyncLocalStorage();
      const look = () => ({
        ctx: tryCurrentCtx(),
        state: tryCurrentCtx()?.state,
        handle: database.get(),
        other: otherLibrary.getStore(),
      });

      let caller, seen;
      async function handOver() {
        caller = look();
        await ROWS[name](() => {
          seen = look();
        }, database);
      }
      const app = createApp().use(async (ctx) => {
        ctx.state.shop = 'north';
        const inBranch = () => withState({ shop: 'south' }, handOver);
        const work = () => otherLibrary.run("the caller's", inBranch);
        await otherLibrary.run('as when the transaction began', () => database.run(work));
      });
      const callback = app.callback();
      const server = http.createServer((req, res) => {
        otherLibrary.run('as when the request arrived', callback, req, res);
      });
      await send(await listen(server));
      await drain({ app });

      function nameOf(key) {
        if (seen[key] === undefined || seen[key] === root) return 'none';
        if (seen[key] === caller[key]) return "the caller's";
        if (seen[key].shop === 'north') return "the request's own";
        return seen[key].shop === 'south' ? "a copy of the caller's" : 'a new one';
      }
      // The caller is always in a transaction here, so `run` joins it.
      const expected = cells.map((cell) => cell.replace(', or a new one', ''));
      expect([nameOf('ctx'), nameOf('state'), nameOf('handle'), seen.other]).to.eql(expected);
      expect(app.errors).to.eql([]);
    });
  }
});

describe('as the page on context says,', () => {
  it('a listener on ctx.req sees a branch only if its transaction began there', async () => {
    const { database } = standIn();
    const seen = gate();
    const app = createApp().use(async (ctx) => {
      const shopInListener = () =>
        new Promise((resolve) => ctx.req.on('data', () => resolve(ctx.state.shop)));
      ctx.state.shop = 'own';
      const shops = Promise.all([
        withState({ shop: 'branch' }, shopInListener),
        database.run(() => withState({ shop: 'branch' }, shopInListener)),
        withState({ shop: 'branch' }, () => database.run(shopInListener)),
      ]);
      // The stand-in begins its transactions in order, so the two above have their listeners now.
      await database.run(() => client.write('x'));
      seen.open(await shops);
    });
    const upload = 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n';
    const client = connect(await serve(app), upload);
    expect(await seen).to.eql(['own', 'own', 'branch']);
  });
});
