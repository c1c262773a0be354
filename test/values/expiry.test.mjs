import { AsyncResource } from 'node:async_hooks';
import { expect } from 'chai';
import { onEnd, perRequest, runInCtx } from 'koa-ambient';
import { during, gate, rejection, severalTurns } from '../support/http.mjs';

const connection = perRequest(() => ({ isReleased: false }), {
  dispose(opened) {
    opened.isReleased = true;
  },
});

/** Uses `value` in a job, and gives a function that runs code in that job after its end. */
function afterJobWith(value) {
  return runInCtx({}, async () => {
    await value.get();
    return AsyncResource.bind((fn) => fn());
  });
}

describe('a value with no dispose, whose factory used a connection,', () => {
  class Repository {
    #connection;
    constructor(opened) {
      this.#connection = opened;
    }
    query() {
      return this.#connection;
    }
  }
  const inner = perRequest(() => new Repository(connection.get()));
  const holders = {
    'an instance': () => new Repository(connection.get()),
    'a function': () => Object.is.bind(null, connection.get()),
    'an object with methods': (_, opened = connection.get()) => ({ query: () => opened }),
    'an object with a getter': (_, opened = connection.get()) => ({
      get db() {
        return opened;
      },
    }),
    'the connection itself': () => connection.get(),
    'a nested reference': () => ({ pools: [new Map([['main', connection.get()]])] }),
    'a proxy': () => new Proxy({}, connection.get()),
    'a promise of an instance': async () => new Repository(await connection.get()),
    'a user of another repository': () => ({ repository: inner.get() }),
    'a user of peek()': () => new Repository(connection.peek()),
  };
  for (const [name, create] of Object.entries(holders)) {
    it(`expires with it: ${name}`, async () => {
      const value = perRequest(create);
      const late = await afterJobWith({ get: () => connection.get() && value.get() });
      expect(() => late(value.get))
        .to.throw()
        .with.property('code', 'ERR_CTX_ENDED');
      expect(late(value.peek)).to.equal(undefined);
    });
  }

  it('is made again, on a new connection, for an onEnd callback that comes after the disposal', async () => {
    let isReleased;
    await runInCtx({}, () => {
      onEnd(() => {
        ({ isReleased } = inner.get().query());
      });
      inner.get();
    });
    expect(isReleased).to.equal(false);
  });

  const row = { id: 1, at: new Date(), file: Buffer.from('a'), tags: new Set(['a']), none: null };
  const cyclic = { rows: Array(200_000).fill(row) };
  cyclic.self = cyclic;
  const deep = Array.from({ length: 100_000 }).reduce((next) => ({ next }), null);
  const data = {
    'a row': row,
    'a string': 'ann',
    'no prototype': Object.create(null),
    cyclic,
    deep,
  };
  for (const [name, loaded] of Object.entries(data)) {
    it(`stays readable if it is plain data: ${name}`, async () => {
      const value = perRequest(async () => connection.get() && loaded);
      const late = await afterJobWith(value);
      expect((await late(value.get)) === loaded).to.equal(true);
    });
  }

  it('stays readable if its factory used only plain data', async () => {
    const user = perRequest(() => connection.get() && row);
    const greeter = perRequest(() => new Repository(user.get()));
    expect((await afterJobWith(greeter))(greeter.get).query()).to.equal(row);
  });

  it('is judged by its result if its factory is still running at the end', async () => {
    const loaded = gate();
    const plain = perRequest(() => connection.get() && loaded.then(() => row));
    const holder = perRequest((_, opened = connection.get()) => loaded.then(() => ({ opened })));
    const late = await during(() => {
      void [plain.get(), holder.get()];
      return AsyncResource.bind((fn) => fn());
    });
    await severalTurns();
    const results = Promise.all([late(plain.get), rejection(late(holder.get))]);
    loaded.open();
    const [readable, { code }] = await results;
    expect([readable, code]).to.eql([row, 'ERR_CTX_ENDED']);
  });
});
