import { expect } from 'chai';
import request from 'supertest';
import { createApp, during, send, serve, serveWith } from '../support/http.mjs';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const header = 'X-Request-Id';
const idOf = (headers, requestId) =>
  during((ctx) => ctx.requestId, { headers, options: { requestId } });

describe('ctx.requestId', () => {
  it('ignores the id that a client sends', async () => {
    expect(await idOf({ 'x-request-id': 'chosen' })).to.match(UUID);
  });

  it('takes a safe id from the header', async () => {
    for (const id of ['Root=1-5f;a|b:c+d/e@f_g.h', 'x'.repeat(200)]) {
      expect(await idOf({ 'x-request-id': id }, { header })).to.equal(id);
    }
  });

  it('makes a UUID in place of any other', async () => {
    for (const id of ['', 'a b', 'a,b', '"a"', '<a>', 'é', 'x'.repeat(201)]) {
      expect(await idOf({ 'x-request-id': id }, { header })).to.match(UUID);
    }
  });

  it('takes the first configured header that holds one', async () => {
    const headers = { 'x-request-id': 'r', a: 'not safe', b: 'b', c: 'c' };
    expect(await idOf(headers, { header: ['A', 'B', 'C'] })).to.equal('b');
    expect(await idOf(headers, { header: false })).to.match(UUID);
  });

  it('generates once, and only when asked', async () => {
    let made = 0;
    const generate = (ctx) => {
      made++;
      return `${ctx.method}-${made}`;
    };
    const options = { requestId: { generate } };
    await during(() => {}, { options });
    const ids = await during((ctx) => [ctx.requestId, ctx.request.requestId], { options });
    expect(ids).to.eql(['GET-1', 'GET-1']);
  });

  it('reports a generate that throws, once, and answers with a UUID', async () => {
    const failure = new Error('no id');
    const generate = () => {
      throw failure;
    };
    for (const [middleware, status] of [
      [() => {}, 404],
      [
        (ctx) => {
          ctx.body = ctx.requestId;
        },
        200,
      ],
      [(ctx) => ctx.throw(409), 409],
    ]) {
      const server = await serveWith(
        middleware,
        {},
        { requestId: { generate, responseHeader: true } },
      );
      const logged = new Set();
      server.app.on('error', (_, ctx) => logged.add(ctx.requestId));
      const response = await send(server);
      expect([response.status, response.headers['x-request-id']]).to.eql([status, ...logged]);
      expect(response.headers['x-request-id']).to.match(UUID);
      expect(server.app.errors.filter((error) => error === failure)).to.have.length(1);
    }
  });

  describe('responseHeader', () => {
    const get = (middleware, responseHeader = 'X-Id') =>
      request(createApp({}, { requestId: { header, responseHeader } }).use(middleware).callback())
        .get('/')
        .set('X-Request-Id', 'abc');

    it('is on a 404, a thrown 409 and a 500', async () => {
      await get(() => {})
        .expect(404)
        .expect('X-Id', 'abc');
      await get((ctx) => ctx.throw(409))
        .expect(409)
        .expect('X-Id', 'abc');
      await get(() => Promise.reject(new Error('boom')))
        .expect(500)
        .expect('X-Id', 'abc');
    });

    it('is X-Request-Id for true, and absent for false', async () => {
      await get(() => {}, true).expect('X-Request-Id', 'abc');
      expect((await get(() => {}, false)).headers).to.not.have.property('x-request-id');
    });

    it('gives way to what the app assigned or set', async () => {
      await get((ctx) => {
        ctx.requestId = 'mine';
      }).expect('X-Id', 'mine');
      await get((ctx) => ctx.set('X-Id', 'set')).expect('X-Id', 'set');
    });

    const pairs = [
      ['Set-Cookie', 'a=1'],
      ['set-cookie', 'b=2'],
    ];
    for (const [form, write] of Object.entries({
      'a flat list': (pairs) => [pairs.flat()],
      'a list of pairs': (pairs) => [pairs],
      'an object': (pairs) => [Object.fromEntries(pairs)],
      'a message and a list': (pairs) => ['Fine', pairs.flat()],
    })) {
      it(`leaves writeHead with ${form} as it is in Koa`, async () => {
        for (const [own, id] of [
          [[], 'abc'],
          [[['x-id', 'own']], 'own'],
        ]) {
          const args = write([...pairs, ...own]).map(Object.freeze);
          const app = createApp({}, { requestId: { header, responseHeader: 'X-Id' } });
          app.use((ctx) => {
            ctx.res.writeHead(201, ...args).end();
          });
          const { status, headers } = await send(await serve(app), {
            headers: { 'X-Request-Id': 'abc' },
          });
          expect([status, headers['set-cookie'], headers['x-id']]).to.eql([
            201,
            ['a=1', 'b=2'],
            id,
          ]);
        }
      });
    }

    it('leaves out an assigned id that no header can hold', async () => {
      for (const id of ['a\r\nSet-Cookie: x', undefined]) {
        const { headers } = await get((ctx) => {
          ctx.requestId = id;
        }).expect(404);
        expect(headers).to.not.have.any.keys('x-id', 'set-cookie');
      }
    });
  });
});
