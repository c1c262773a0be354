import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { currentCtx, detach, pushState, runInCtx, withState } from 'koa-ambient';
import { createApp, during, rejection, send, serve } from '../support/http.mjs';

const pop = (pushed) => pushed[Symbol.dispose]();

describe('withState()', () => {
  it('keeps parallel branches and their caller apart', () =>
    during(async (ctx) => {
      ctx.state.user = 'ann';
      const branch = (n) =>
        withState({ n }, async () => {
          ctx.state[`wrote${n}`] = true;
          await sleep(3 - n);
          expect(currentCtx().state).to.equal(ctx.state);
          return ctx.state;
        });
      expect(await Promise.all([branch(1), branch(2)])).to.eql([
        { user: 'ann', n: 1, wrote1: true },
        { user: 'ann', n: 2, wrote2: true },
      ]);
      expect(ctx.state).to.eql({ user: 'ann' });
    }));

  it('nests, and returns or throws as fn does', () =>
    during((ctx) => {
      const promise = Promise.resolve();
      expect(withState({ a: 1 }, () => withState({ b: 2 }, () => ctx.state))).to.eql({
        a: 1,
        b: 2,
      });
      expect(withState({}, () => promise)).to.equal(promise);
      expect(() => withState({ a: 1 }, () => ctx.throw(409))).to.throw('Conflict');
      expect(ctx.state).to.eql({});
    }));

  it('starts an unawaited query builder in the branch', () =>
    during(async () => {
      const then = (resolve) => resolve(currentCtx().state.tenant);
      const lazyPromise = Object.assign(Promise.resolve(), { then });
      expect(await withState({ tenant: 'a' }, () => ({ then }))).to.equal('a');
      expect(await withState({ tenant: 'b' }, () => lazyPromise)).to.equal('b');
    }));

  it('assigns ctx.state in the present branch only', () =>
    during((ctx) => {
      withState({}, () => {
        ctx.state = { a: 1 };
        expect(currentCtx().state).to.eql({ a: 1 });
      });
      expect(ctx.state).to.eql({});
      ctx.state = { b: 2 };
      expect(withState({}, () => ctx.state)).to.eql({ b: 2 });
    }));

  it("shows the request's own state to code in another context", () =>
    during(async (ctx) => {
      const inJob = () => withState({ job: true }, () => ctx.state);
      expect(await withState({ a: 1 }, () => runInCtx({}, inJob))).to.eql({});
      expect(withState({ a: 1 }, () => detach(() => ctx.state))).to.eql({});
    }));

  it('names its misuse', () => {
    expect(() => withState({}, () => {})).to.throw('withState() found no request context');
    expect(() => withState(() => {})).to.throw(TypeError, 'values cannot be');
    expect(() => withState({})).to.throw(TypeError, 'fn cannot be undefined');
  });
});

describe('values that are not properties', () => {
  const calls = {
    withState: (values) => withState(values, () => {}),
    pushState,
    runInCtx: (state) => runInCtx({ state }, () => {}),
  };
  for (const [name, call] of Object.entries(calls)) {
    it(`are refused by ${name}`, async () => {
      for (const [values, fix] of [
        [new Map([['user', 'bob']]), 'Object.fromEntries'],
        [new URLSearchParams('user=bob'), 'Object.fromEntries'],
        [Promise.resolve({ user: 'bob' }), 'Await'],
      ]) {
        const error = await rejection(runInCtx({}, () => call(values)));
        expect(error).to.be.instanceOf(TypeError);
        expect(error.message).to.include(name).and.include(fix);
      }
    });
  }
});

describe('pushState()', () => {
  for (const order of ['012', '021', '102', '120', '201', '210']) {
    it(`shows the newest live value and leaves none, disposed of as ${order}`, () =>
      runInCtx({ state: { role: 'user' } }, ({ state }) => {
        const pushes = [0, 1, 2].map((n) => pushState({ role: n, extra: n, [`own${n}`]: n }));
        const live = new Set([0, 1, 2]);
        for (const n of [...order].map(Number)) {
          expect(state.role).to.equal(Math.max(...live));
          pop(pushes[n]);
          live.delete(n);
        }
        expect(state).to.eql({ role: 'user' });
      }));
  }

  it('keeps other writes, and is disposed of only once', () =>
    runInCtx({}, (ctx) => {
      const pushed = pushState({ role: 'admin' });
      ctx.state.user = 'ann';
      pop(pushed);
      ctx.state.role = 'guest';
      pop(pushed);
      expect(ctx.state).to.eql({ user: 'ann', role: 'guest' });
    }));

  it('leaves nothing in a copy that replaced ctx.state', () =>
    runInCtx({}, (ctx) => {
      const first = pushState({ a: 1, b: 1, c: 1 });
      const original = ctx.state;
      ctx.state = { ...ctx.state, c: 'assigned' };
      const second = pushState({ a: 2 });
      pop(first);
      expect(ctx.state).to.eql({ a: 2, c: 'assigned' });
      pop(second);
      expect([ctx.state, original]).to.eql([{ c: 'assigned' }, {}]);
    }));

  it('stays in its branch', () =>
    runInCtx({}, (ctx) => {
      withState({}, () => pushState({ a: 1 }));
      expect(ctx.state).to.eql({});
    }));

  it('takes __proto__ for a key like any other', () =>
    runInCtx({}, (ctx) => {
      pushState(JSON.parse('{"__proto__":{"admin":true}}'));
      expect(ctx.state.admin).to.equal(undefined);
    }));
});

describe("a framework's own state accessor", () => {
  /** As in Egg, `state` is an alias of `locals`, and an assignment is merged at the next read. */
  const LOCALS = Object.getOwnPropertyDescriptors({
    get locals() {
      this.merged = Object.assign(this.merged ?? {}, ...(this.assigned?.splice(0) ?? []));
      return this.merged;
    },
    set locals(values) {
      this.assigned = [...(this.assigned ?? []), values];
    },
    get state() {
      return this.locals;
    },
    set state(values) {
      this.locals = values;
    },
  });

  function checkAlias(ctx) {
    ctx.state.a = 1;
    const pushed = pushState({ pushed: true });
    ctx.state = { b: 2 };
    ctx.locals = { c: 3 };
    const copy = withState({ d: 4 }, () => ctx.state);
    expect(copy).to.eql({ a: 1, b: 2, c: 3, d: 4, pushed: true });
    pop(pushed);
    expect(ctx.state).to.equal(ctx.locals).and.eql({ a: 1, b: 2, c: 3 });
  }

  for (const [where, middleware] of Object.entries({
    'a request': checkAlias,
    'a job': (ctx) => runInCtx({ app: ctx.app }, checkAlias),
    'a sub-request': (ctx) => {
      withState({}, () => {});
      return ctx.app.handleRequest(Object.create(ctx), async (sub) => checkAlias(sub));
    },
  })) {
    it(`keeps working in ${where}`, async () => {
      const app = createApp().use(middleware);
      Object.defineProperties(app.context, LOCALS);
      const { status } = await send(await serve(app));
      expect([app.errors, status]).to.eql([[], 404]);
    });
  }

  it('keeps working if middleware has defined it on ctx', () =>
    during((ctx) => checkAlias(Object.defineProperties(ctx, LOCALS))));

  it('may lack a setter', async () => {
    class Framework extends Koa {
      createContext(req, res) {
        const state = {};
        return Object.defineProperty(super.createContext(req, res), 'state', { get: () => state });
      }
    }
    const job = (ctx) => [withState({ b: 2 }, () => ctx.state), ctx.state];
    const states = await runInCtx({ app: new Framework(), state: { a: 1 } }, job);
    expect(states).to.eql([{ a: 1, b: 2 }, { a: 1 }]);
  });
});
