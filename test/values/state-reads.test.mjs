import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import { currentCtx, perRequest, pushState, runInCtx, withState } from 'koa-ambient';
import { rejection } from '../support/http.mjs';

const inJob = (fn, state = { tenant: 'south' }) => runInCtx({ state }, fn);

async function withPush(values, fn) {
  const pushed = pushState(values);
  try {
    return await fn();
  } finally {
    pushed[Symbol.dispose]();
  }
}

async function expectRefusal(fn) {
  const { message } = await rejection((async () => fn())());
  expect(message).to.include("reads 'tenant' of ctx.state").and.include('runInCtx');
}

const FACTORIES = {
  'at once': () => perRequest((ctx) => ctx.state.tenant),
  'after an await': () => perRequest(() => tick().then(() => currentCtx().state.tenant)),
  'through another value': () => {
    const inner = FACTORIES['after an await']();
    return perRequest(() => tick().then(inner.get));
  },
};

for (const [how, define] of Object.entries(FACTORIES)) {
  // A factory's first call in the process takes another path than its later calls.
  for (const isFirstCall of [true, false]) {
    describe(`a factory that reads a key ${how}, in ${isFirstCall ? 'its first' : 'a later'} call,`, () => {
      let value;
      beforeEach(async () => {
        value = define();
        if (!isFirstCall) await inJob(value.get);
      });

      it('is refused in a branch that changes the key', () =>
        inJob(async () => {
          await expectRefusal(() => withState({ tenant: 'north' }, value.get));
          expect(await value.get()).to.equal('south');
        }));

      it("is refused in a branch that adds the key to the request's state", () =>
        inJob(() => expectRefusal(() => withState({ tenant: 'north' }, value.get)), {}));

      it('is refused in such a branch while it is running for another caller', () =>
        inJob(async () => {
          const first = Promise.allSettled([value.get()]);
          await expectRefusal(() => withState({ tenant: 'north' }, value.get));
          await first;
        }));

      for (const [name, change] of Object.entries({ withState, pushState: withPush })) {
        it(`has its cached value refused only while ${name} changes the key`, () =>
          inJob(async () => {
            await value.get();
            await expectRefusal(() => change({ tenant: 'north' }, value.get));
            expect(await change({ tenant: 'north' }, value.peek)).to.equal(undefined);
            expect(await change({ tenant: 'south', page: 2 }, value.get)).to.equal('south');
            expect(await value.get()).to.equal('south');
          }));
      }

      it('has its cached value refused once a push that it saw is undone', () =>
        inJob(async () => {
          expect(await withPush({ tenant: 'north' }, value.get)).to.equal('north');
          await expectRefusal(value.get);
        }));

      it('works in a branch that changes other keys, and after a plain assignment', () =>
        inJob(async (ctx) => {
          expect(await withState({ page: 2 }, value.get)).to.equal('south');
          ctx.state.tenant = 'west';
          expect(await withState({ page: 3 }, value.get)).to.equal('south');
        }));
    });
  }
}

describe('a factory that is watched', () => {
  it('may change the state for itself', async () => {
    for (const change of [withState, withPush]) {
      const role = perRequest((ctx) => change({ role: 'admin' }, () => ctx.state.role));
      await inJob(async () => {
        expect([await role.get(), await withState({ role: 'guest' }, role.get)]).to.eql([
          'admin',
          'admin',
        ]);
      });
    }
  });

  it('writes to the real state', () =>
    inJob((ctx) => {
      const state = perRequest(() => Object.assign(ctx.state, { user: 'ann' }));
      state.get();
      expect(ctx.state).to.eql({ tenant: 'south', user: 'ann' });
    }));

  it('may return undefined', async () => {
    expect(await inJob(perRequest(() => undefined).get)).to.equal(undefined);
  });

  it('is refused if it only checks for the key', async () => {
    for (const has of [Object.hasOwn, Reflect.has]) {
      const value = perRequest((ctx) => has(ctx.state, 'tenant'));
      await inJob(() => expectRefusal(() => withState({ tenant: 'north' }, value.get)), {});
    }
  });

  it('runs on a sealed ctx, and on a mock with no state', async () => {
    for (const ctx of [Object.seal({ state: {} }), {}]) {
      expect(await runInCtx({ ctx }, perRequest(() => 1).get)).to.equal(1);
    }
  });
});

describe('a request that uses neither withState nor pushState', () => {
  it("keeps Koa's plain ctx.state, once the factory has been watched", async () => {
    const isPlain = perRequest((ctx) => 'value' in Object.getOwnPropertyDescriptor(ctx, 'state'));
    expect([await inJob(isPlain.get), await inJob(isPlain.get)]).to.eql([false, true]);
  });
});
