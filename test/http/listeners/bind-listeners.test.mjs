import { EventEmitter, once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { currentCtx, drain, perRequest, withState } from 'koa-ambient';
import { fail, job } from '../../support/contract.mjs';
import { standIn } from '../../support/drivers.mjs';
import {
  collectConsoleErrors,
  collectCrashes,
  connect,
  createApp,
  during,
  gate,
  rejection,
  serveWith,
  until,
} from '../../support/http.mjs';
import { boom, protocols } from '../../support/outcome.mjs';

/** Wraps the listener methods as tracing libraries do: the wrappers have no `listener` property. */
function instrument(emitter) {
  const wrappers = {};
  const { on, removeListener } = emitter;
  emitter.on = function (event, listener) {
    const wrapper = listener.bind(this);
    wrappers[event] ??= new WeakMap();
    wrappers[event].set(listener, wrapper);
    return on.call(this, event, wrapper);
  };
  for (const name of ['off', 'removeListener']) {
    emitter[name] = function (event, listener) {
      return removeListener.call(this, event, wrappers[event]?.get(listener) ?? listener);
    };
  }
}

describe('adding and removing a listener in a transaction', () => {
  const { run, savepoint } = standIn().database;

  /** The calls and the counts that a series of additions and removals leads to. */
  async function exercise(emitter, event) {
    const log = [];
    const [first, second] = ['first', 'second'].map((name) => () => log.push(name));
    const emit = () => {
      emitter.emit(event);
      log.push(emitter.listenerCount(event));
    };
    emitter.on(event, first).once(event, second);
    emit();
    await savepoint(() => emitter.off(event, first).on(event, second).on('other', second));
    emitter.removeListener(event, second);
    emit();
    emitter.on(event, first).removeAllListeners(event).on(event, first).off(event, second);
    emit();
    emitter.off(event, first);
    emit();
    return [...log, emitter.listenerCount('other')];
  }

  for (const [name, event] of Object.entries({ req: 'custom', res: 'drain' })) {
    for (const order of ['never', 'before', 'after']) {
      it(`works as in Node on ctx.${name}, which another library wraps ${order}`, async () => {
        const expected = await job(() => exercise(new EventEmitter(), event));
        const actual = await during((ctx) => {
          if (order === 'before') instrument(ctx[name]);
          return run(() => {
            if (order === 'after') instrument(ctx[name]);
            return exercise(ctx[name], event);
          });
        });
        expect(actual).to.eql(expected);
      });
    }
  }

  it('removes one of two additions of a function at a time', async () => {
    const listener = () => {};
    const count = ({ req }) => {
      req.on('custom', listener).on('custom', listener);
      return [1, 2].map(() => req.off('custom', listener).listenerCount('custom'));
    };
    expect(await during((ctx) => run(() => count(ctx)))).to.eql([1, 0]);
  });

  it('gives the listener the state that the transaction began with', async () => {
    const heard = gate();
    const addAndEmit = ({ req }) => {
      withState({ a: 2 }, () => req.on('custom', () => heard.open(currentCtx().state.a)));
      req.emit('custom');
    };
    await during((ctx) => withState({ a: 1 }, () => run(() => addAndEmit(ctx))));
    expect(await heard).to.equal(1);
  });

  it("leaves a listener that another request adds in the emitter's own request", async () => {
    const isOwn = await during((ctx) =>
      run(async () => {
        const heard = gate();
        await job(() => ctx.req.on('custom', () => heard.open(currentCtx() === ctx)));
        ctx.req.emit('custom');
        return heard;
      }),
    );
    expect(isOwn).to.equal(true);
  });
});

describe('an export that is piped into the response in a transaction', () => {
  for (const [protocol, open] of Object.entries(protocols)) {
    it(`stays in it after drain, unlike finish and close listeners: ${protocol}`, async () => {
      const { database, root } = standIn();
      const place = () => (database.get() === root ? 'outside' : 'inside');
      const seen = { pages: new Set() };
      const exported = gate();
      async function* pages() {
        for (let page = 0; page < 200; page++) {
          seen.pages.add(place());
          yield Buffer.alloc(100_000);
        }
      }
      const app = createApp().use((ctx) =>
        database.run(async () => {
          ctx.respond = false;
          for (const event of ['drain', 'finish', 'close']) {
            ctx.res.once(event, () => {
              seen[event] = place();
            });
          }
          exported.open(await pipeline(Readable.from(pages()), ctx.res));
        }),
      );
      await open(app);
      await exported;
      await drain({ app });
      expect(seen).to.eql({
        pages: new Set(['inside']),
        drain: 'inside',
        finish: 'outside',
        close: 'outside',
      });
    });
  }
});

describe('an error in a listener that was added in a transaction', () => {
  const { run, get, savepoint, outside } = standIn().database;
  let crashes;

  beforeEach(() => {
    crashes = collectCrashes();
  });

  /** Serves an upload whose body is sent on `upload()`, and gives the codes that the app reports. */
  async function reportedCodes(handle) {
    const server = await serveWith(({ req }) => {
      const upload = () => {
        client.write('ab');
        return once(req, 'end');
      };
      return handle(req, upload);
    });
    const client = connect(server, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n');
    await once(client, 'data');
    await drain({ app: server.app });
    await nextTurn();
    return server.app.errors.map(({ code }) => code);
  }

  const getLater = async () => {
    await null;
    get();
  };
  const listeners = {
    'a plain function': () => get(),
    'an async function': async () => get(),
    'an async function, after an await': getLater,
    'a function that returns a promise': () => getLater(),
    'a function that returns a rejected promise': () => run(get),
    'a promise from withState': () => withState({}, getLater),
    'a promise from a factory': () => perRequest(getLater).get(),
  };

  for (const [kind, listener] of Object.entries(listeners)) {
    it(`is reported if the client sends more after a rollback: ${kind}`, async () => {
      const codes = await reportedCodes(async (req, upload) => {
        await rejection(
          run(() => {
            req.on('data', listener);
            return fail();
          }),
        );
        await upload();
      });
      expect([codes, crashes]).to.eql([['ERR_TRANSACTION_ENDED'], []]);
    });

    it(`is reported if the request closes after the commit: ${kind}`, async () => {
      const codes = await reportedCodes(async (req, upload) => {
        await run(() => req.once('close', listener));
        req.resume();
        await upload();
      });
      expect([codes, crashes]).to.eql([['ERR_TRANSACTION_ENDED'], []]);
    });

    it(`is reported if data arrives while a savepoint is open: ${kind}`, async () => {
      const codes = await reportedCodes((req, upload) =>
        run(() => {
          req.on('data', listener);
          return savepoint(upload);
        }),
      );
      expect([codes, crashes]).to.eql([['ERR_TRANSACTION_BUSY'], []]);
    });
  }

  it('is reported if the listener awaits a promise that failed elsewhere', async () => {
    const codes = await reportedCodes(async (req, upload) => {
      const failed = run(() => Promise.all([savepoint(get), run(get)]));
      await rejection(failed);
      await run(() => {
        req.on('data', async () => failed);
        return upload();
      });
    });
    expect([codes, crashes]).to.eql([['ERR_TRANSACTION_BUSY'], []]);
  });

  const abandonNestedRun = () => {
    run(gate);
  };
  for (const [kind, listener] of Object.entries({
    savepoint: () => savepoint(abandonNestedRun),
    'transaction of its own': () => outside(() => run(abandonNestedRun)),
  })) {
    it(`is reported if the listener returns a ${kind} that is rolled back`, async () => {
      const codes = await reportedCodes((req, upload) =>
        run(async () => {
          req.on('data', listener);
          await Promise.all([upload(), once(currentCtx().app, 'error')]);
        }),
      );
      expect([codes, crashes]).to.eql([['ERR_TRANSACTION_ROLLED_BACK'], []]);
    });
  }

  it('is reported if the listener returns a nested run that passes our error on', async () => {
    const failed = job(() => run(abandonNestedRun));
    await rejection(failed);
    const codes = await reportedCodes((req, upload) => {
      const work = () => {
        req.on('data', () => run(() => failed));
        return upload();
      };
      return rejection(run(work));
    });
    expect([codes, crashes]).to.eql([['ERR_TRANSACTION_ROLLED_BACK'], []]);
  });

  it('is reported once, although the listener met several of our errors', async () => {
    const codes = await reportedCodes(async (req, upload) => {
      await run(() => req.on('data', () => getLater().catch(getLater)));
      await upload();
    });
    expect([codes, crashes]).to.eql([['ERR_TRANSACTION_ENDED'], []]);
  });

  it('is reported if the listener asks for a value that has been disposed of', async () => {
    const value = perRequest(() => 1, { dispose() {} });
    const { req, app } = await during(async (ctx) => {
      await run(() => ctx.req.on('custom', () => Promise.resolve().then(value.get)));
      return ctx;
    });
    await drain({ app });
    req.emit('custom');
    await until(() => app.errors.length + crashes.length > 0);
    expect([app.errors.map(({ code }) => code), crashes]).to.eql([['ERR_CTX_ENDED'], []]);
  });

  it("is no unhandled rejection if a nested run fails with the app's own, handled error", async () => {
    collectConsoleErrors();
    const codes = await reportedCodes(async (req, upload) => {
      let inserted;
      const insert = () => {
        inserted = run(fail);
        return inserted;
      };
      const work = async () => {
        req.on('data', insert);
        await upload();
        await inserted;
      };
      expect(await rejection(run(work))).to.equal(boom);
    });
    expect([codes, crashes]).to.eql([[], []]);
  });

  for (const [where, around] of Object.entries({ without: (fn) => fn(), with: run })) {
    describe(`that is not ours, ${where} the transaction,`, () => {
      const uploadTo = (listener) =>
        reportedCodes((req, upload) =>
          around(() => {
            req.on('data', listener);
            return upload();
          }),
        );

      it('is thrown by emit', async () => {
        const listener = () => {
          throw boom;
        };
        const emit = ({ req }) => around(() => req.on('custom', listener).emit('custom'));
        expect(await rejection(during(emit))).to.equal(boom);
      });

      it('is one unhandled rejection of an async listener', async () => {
        expect([await uploadTo(async () => fail()), crashes]).to.eql([[], [boom]]);
      });

      it('is printed once if the listener is not declared async', async () => {
        const printed = collectConsoleErrors();
        expect([await uploadTo(fail), crashes, printed]).to.eql([[], [], [boom]]);
      });

      it('is no unhandled rejection if the app handles the promise elsewhere', async () => {
        collectConsoleErrors();
        const handled = fail();
        handled.catch(() => {});
        expect([await uploadTo(() => handled), crashes]).to.eql([[], []]);
      });
    });
  }
});
