import { once } from 'node:events';
import { ServerResponse } from 'node:http';
import { expect } from 'chai';
import fc from 'fast-check';
import Koa from 'koa';
import { extend } from 'koa-ambient';
import vary from 'vary';
import {
  createApp,
  heapAfterCollection,
  replace,
  send,
  serveHttp2,
  serveWith,
} from '../support/http.mjs';

async function varyAfter(middleware, options) {
  return (await send(await serveWith(middleware, {}, options))).headers.vary;
}

function contextWithResponse(app) {
  const req = { headers: {}, url: '/', socket: {} };
  return app.createContext(req, new ServerResponse(req));
}

describe('Vary', () => {
  it('lists each header that a getter has read, unless the option is false', async () => {
    const negotiate = (ctx) => {
      ctx.vary('Origin');
      ctx.body = [ctx.accepts('json'), ctx.accepts('html'), ctx.acceptsLanguages('en')];
      ctx.body.push(ctx.acceptsEncodings(), ctx.accept.charset(), ctx.xhr);
    };
    expect(await varyAfter(negotiate)).to.equal(
      'Origin, Accept, Accept-Language, Accept-Encoding, Accept-Charset, X-Requested-With',
    );
    expect(await varyAfter(negotiate, { vary: false })).to.equal('Origin');
    expect(await varyAfter(() => {})).to.equal(undefined);
  });

  const writeHead = (headers) => (ctx) => ctx.res.writeHead(200, headers).end();
  for (const [what, then, expected] of [
    ['ctx.throw()', (ctx) => ctx.throw(404), 'Accept'],
    ['an error with headers', (ctx) => ctx.throw(404, { headers: { vary: 'A' } }), 'A, Accept'],
    ['ctx.set()', (ctx) => ctx.set('Vary', 'A'), 'A, Accept'],
    ['ctx.set() with a list', (ctx) => ctx.set('Vary', ['A', 'B']), 'A, B, Accept'],
    ['ctx.set() with a star', (ctx) => ctx.set('Vary', '*'), '*'],
    ['writeHead() with an object', writeHead({ vary: 'A' }), 'A, Accept'],
    ['writeHead() with a flat list', writeHead(['Vary', 'A', 'vary', 'B']), 'A, B, Accept'],
    ['writeHead() with pairs', writeHead([['Vary', 'A']]), 'A, Accept'],
    ['ctx.remove()', (ctx) => ctx.remove('vary'), undefined],
    ['ctx.remove() of another header', (ctx) => [ctx.remove('A'), ctx.throw(404)], 'Accept'],
    ['ctx.remove() and another getter', (ctx) => [ctx.remove('Vary'), ctx.xhr], 'X-Requested-With'],
    ['a read that comes too late', (ctx) => [ctx.flushHeaders(), ctx.xhr, ctx.vary('A')], 'Accept'],
  ]) {
    it(`is ${expected} after ${what}`, async () => {
      const middleware = (ctx) => {
        ctx.accepts('json');
        then(ctx);
      };
      expect(await varyAfter(middleware, { requestId: { responseHeader: true } })).to.equal(
        expected,
      );
    });
  }

  it('outlasts an error over HTTP/2', async () => {
    const session = await serveHttp2(createApp().use((ctx) => ctx.throw(ctx.xhr ? 400 : 404)));
    const [headers] = await once(session.request().resume(), 'response');
    expect(headers.vary).to.equal('X-Requested-With');
  });
});

describe('ctx.vary()', () => {
  it('gives the results and errors of the vary package', () => {
    const name = fc.constantFrom('Accept', 'accept', 'Origin', 'A', '*', '', ' A ', 'a b', 'A\t');
    const list = fc.array(name, { maxLength: 3 });
    const value = fc.oneof(name, list, list.map(String), fc.constant(7));
    function results(add, res, initial, fields) {
      if (initial !== null) res.setHeader('Vary', initial);
      return fields.map((field) => {
        try {
          add(field);
          return res.getHeader('Vary');
        } catch (error) {
          return error.message;
        }
      });
    }
    const apps = [createApp(), createApp({}, { cache: false })];
    const property = fc.property(fc.option(value), fc.array(value), (...args) => {
      const { res } = contextWithResponse(apps[0]);
      const expected = results((field) => vary(res, field), res, ...args);
      for (const ctx of [0, 0, 0, 1].map((index) => contextWithResponse(apps[index]))) {
        expect(results((field) => ctx.vary(field), ctx.res, ...args)).to.eql(expected);
      }
    });
    fc.assert(property, { seed: 9110, numRuns: 500 });
  });

  it('remembers its result, unless the header has more than 512 characters', () => {
    let calls = 0;
    const append = replace(vary, 'append', (...args) => {
      calls++;
      return append(...args);
    });
    const counts = [512, 513].map((length) => {
      calls = 0;
      for (let n = 0; n < 4; n++) {
        const ctx = contextWithResponse(createApp());
        ctx.set('Vary', 'x'.repeat(length));
        ctx.vary('Origin');
      }
      return calls;
    });
    expect(counts).to.eql([2, 4]);
  });

  it('keeps less than 1 MiB, whatever it is given', () => {
    const app = createApp();
    const before = heapAfterCollection();
    for (const [count, header, field] of [
      [4000, (n) => `a${n}`.padEnd(500, 'x'), () => 'Origin'],
      [4000, () => 'A', (n) => `b${n}`.padEnd(500, 'x')],
      [200, (n) => `c${n}`, (n) => `c${n}`.padEnd(16_000, 'x')],
    ]) {
      for (let n = 0; n < 2 * count; n++) {
        const ctx = contextWithResponse(app);
        ctx.set('Vary', header(n >> 1));
        ctx.vary(field(n >> 1));
      }
      expect(heapAfterCollection() - before).to.be.below(1024 * 1024);
    }
  });

  it("stays the app's own, or that of a plugin", () => {
    for (const inherit of [(response) => response, Object.create]) {
      const app = new Koa();
      app.response.vary = () => 'own';
      app.response = inherit(app.response);
      expect(contextWithResponse(extend(app)).vary('A')).to.equal('own');
    }
  });
});
