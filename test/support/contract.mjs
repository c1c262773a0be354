import { once } from 'node:events';
import { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { promiseHooks } from 'node:v8';
import { expect } from 'chai';
import {
  currentCtx,
  detach,
  drain,
  onEnd,
  perRequest,
  runInCtx,
  tryCurrentCtx,
  withState,
} from 'koa-ambient';
import {
  captureTimers,
  connect,
  createApp,
  gate,
  rejection,
  send,
  serveWith,
  severalTurns,
} from './http.mjs';
import { boom } from './outcome.mjs';

/** No driver starts a timer of this length, so a test can capture it. */
const END_TIMEOUT_MS = 4321;

export const job = (fn, state) => runInCtx({ state }, fn);
export const fail = () => Promise.reject(boom);
export const codeOf = async (fn) => (await rejection((async () => fn())())).code;

/**
 * The tests that every driver passes. `setUp()` gives its `database`, `insert(handle, n)`, and
 * `stored()` for the committed numbers. `isPooled` says that it has more than one connection.
 * test/drivers/contract.test.mjs has what only an adapter promises.
 */
export function itKeepsTheContract(setUp, { isPooled = true, isAdapter = true } = {}) {
  let database, get, run, savepoint, afterCommit, outside, insert, stored, mails;
  async function add(n) {
    await insert(get(), n);
  }
  function mailAndAdd(text, n) {
    mail(text);
    return add(n);
  }
  const mail = (text) => afterCommit(() => mails.push(text));
  const expectStored = async (numbers, sent = []) =>
    expect([await stored(), mails]).to.eql([numbers, sent]);

  beforeEach(async () => {
    const driver = await setUp();
    ({ get, run, savepoint, afterCommit, outside } = driver.database);
    ({ database, insert, stored } = driver);
    mails = [];
  });

  it('commits, also nested and lazy work, and uses the root outside a request', async () => {
    const work = async () => {
      await add(1);
      await run(() => {
        mail('sent');
        return insert(get(), 2);
      });
      return mails.length;
    };
    expect(await job(() => run(work))).to.equal(0);
    await job(() => run(() => insert(get(), 3)));
    await add(4);
    await expectStored([1, 2, 3, 4], ['sent']);
  });

  it('says whether the caller is in an open transaction', async () => {
    const ended = gate();
    const look = () => database.inTransaction;
    let late;
    const inside = await run(async () => {
      late = ended.then(look);
      return [look(), await savepoint(look), outside(look), detach(look)];
    });
    ended.open();
    expect([look(), inside, await late]).to.eql([false, [true, true, false, false], false]);
    expect(Reflect.set(database, 'inTransaction', true)).to.equal(false);
  });

  it('forgets a perRequest value whose row was rolled back', async () => {
    let rows = 0;
    const id = perRequest(async () => {
      rows++;
      await add(rows);
      return rows;
    });
    const committedId = await job(async () => {
      await rejection(run(() => id.get().then(fail)));
      return run(id.get);
    });
    await expectStored([committedId]);
  });

  it('rolls back on whatever is thrown, and rejects with that', async () => {
    for (const thrown of [boom, 'text', undefined]) {
      const work = async () => {
        await run(() => add(1));
        await savepoint(() => mailAndAdd('never', 2));
        throw thrown;
      };
      expect(await rejection(job(() => run(work)))).to.equal(thrown);
    }
    await expectStored([]);
  });

  let nextHasBegun, unawaited;
  for (const [what, nested, cause] of [
    ['a nested run that failed', () => run(() => add(2).then(fail)).catch(() => {}), boom],
    [
      'a nested run that was not awaited',
      () => {
        unawaited = run(() => nextHasBegun.then(() => add(2)));
      },
    ],
    [
      'a savepoint that was not awaited',
      () => {
        savepoint(() => add(2));
      },
    ],
    [
      'a savepoint that is left halfway',
      () =>
        new Promise((leave) => {
          savepoint(() => add(2).then(leave).then(gate));
        }),
    ],
  ]) {
    it(`rolls all back after ${what}`, async () => {
      nextHasBegun = gate();
      const error = await rejection(job(() => run(() => mailAndAdd('never', 1).then(nested))));
      expect([error.code, error.cause]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', cause]);
      async function next() {
        nextHasBegun.open();
        await Promise.allSettled([unawaited]);
        await add(3);
      }
      await job(() => run(next));
      await expectStored([3]);
    });
  }

  it('undoes only a failed savepoint, with its nested calls and its afterCommits', async () => {
    const step = (n, more) => savepoint(() => mailAndAdd(n, n).then(more));
    await job(() =>
      step(1, async () => {
        expect(await rejection(step(2, () => step(3).then(fail)))).to.equal(boom);
        await step(4, () => rejection(step(5, () => run(fail))));
        await rejection(step(6, () => rejection(step(7, fail)).then(fail)));
        await rejection(step(8, () => run(fail).catch(() => {})));
        await step(9);
      }),
    );
    await expectStored([1, 4, 9], [1, 4, 9]);
  });

  it('throws in code that outlives its transaction, and never gives it the root', async () => {
    for (const [start, finish] of [
      [run, fail],
      [run, () => {}],
      [savepoint, () => {}],
    ]) {
      const ended = gate();
      let codes;
      const uses = [get, () => run(() => add(1)), () => savepoint(() => add(1)), () => mail(1)];
      const work = () => {
        codes = Promise.all(uses.map((use) => ended.then(() => codeOf(use))));
        return finish();
      };
      const late = async () => {
        await Promise.allSettled([start(work)]);
        ended.open();
        await codes;
      };
      // The released savepoint is only half of its work, so the transaction must not commit.
      if (start === run) await job(late);
      else expect(await codeOf(() => job(() => run(late)))).to.equal('ERR_TRANSACTION_ROLLED_BACK');
      expect(await codes).to.eql(Array(4).fill('ERR_TRANSACTION_ENDED'));
    }
    await expectStored([]);
  });

  it(`${isAdapter ? 'lets' : 'does not let'} the transaction be used beside a savepoint`, async () => {
    const work = async () => {
      const [opened, checked] = [gate(), gate()];
      const part = rejection(
        savepoint(() =>
          add(1)
            .then(opened.open)
            .then(() => checked.then(fail)),
        ),
      );
      await opened;
      for (const use of [get, () => run(() => {}), () => mail('beside')]) {
        if (isAdapter) await use();
        else expect(await codeOf(use)).to.equal('ERR_TRANSACTION_BUSY');
      }
      checked.open();
      await part;
      await add(2);
    };
    await job(() => run(work));
    await expectStored([2], isAdapter ? ['beside'] : []);
  });

  it('lets savepoints take turns in order, at every depth, and undoes only those that fail', async () => {
    const step = (n, more) =>
      savepoint(async () => {
        await mailAndAdd(n, n);
        await more?.(n);
        if (n % 2 === 0) throw boom;
      }).catch((error) => expect(error).to.equal(boom));
    const children = (n) => Promise.all([1, 2, 3].map((child) => step(n * 10 + child)));
    await job(() => run(() => Promise.all([1, 2, 3].map((n) => step(n, children)))));
    expect(await stored()).to.have.members([1, 3, 11, 13, 31, 33]);
    expect(mails).to.eql([1, 11, 13, 3, 31, 33]);
  });

  it('starts no waiting savepoint once its transaction has failed', async () => {
    const [opened, started] = [gate(), []];
    let last;
    function work() {
      savepoint(() => add(1).then(opened.open).then(gate));
      savepoint(() => started.push(2));
      last = savepoint(() => started.push(3));
      return opened.then(fail);
    }
    expect(await rejection(job(() => run(work)))).to.equal(boom);
    expect([await codeOf(() => last), started]).to.eql(['ERR_TRANSACTION_ENDED', []]);
    await expectStored([]);
  });

  it('makes ten times as many promises for ten times as many savepoints', async () => {
    async function countPromises(length) {
      let count = 0;
      const stop = promiseHooks.onInit(() => count++);
      const all = () => Promise.all(Array.from({ length }, () => savepoint(() => {})));
      await job(() => run(all)).finally(stop);
      return count;
    }
    expect((await countPromises(600)) / (await countPromises(60))).to.be.within(5, 11);
  });

  it('works with no request, and then settles after its afterCommit callbacks', async () => {
    const later = () => run(() => add(4)).then(() => mails.push(tryCurrentCtx() ?? 'no ctx'));
    await run(async () => {
      await run(() => add(1));
      await rejection(savepoint(() => mailAndAdd('never', 2).then(fail)));
      await savepoint(() => add(3));
      afterCommit(later);
      expect(await codeOf(currentCtx)).to.equal('ERR_NO_CTX');
    });
    await expectStored([1, 3, 4], ['no ctx']);
    expect(await rejection(savepoint(() => mailAndAdd('never', 5).then(fail)))).to.equal(boom);
    await expectStored([1, 3, 4], ['no ctx']);
  });

  it('keeps concurrent transactions apart with no request, and refuses their late code', async () => {
    const ended = gate();
    const lateCodes = [];
    async function work(n) {
      lateCodes.push(codeOf(() => ended.then(() => add(n + 10))));
      await add(n);
      if (n % 2 === 0) throw boom;
    }
    await Promise.allSettled([1, 2, 3, 4].map((n) => run(() => work(n))));
    ended.open();
    expect(await Promise.all(lateCodes)).to.eql(Array(4).fill('ERR_TRANSACTION_ENDED'));
    await expectStored([1, 3]);
  });

  it('loses no statement that was made just before a savepoint', async () => {
    const both = () => Promise.allSettled([insert(get(), 1), savepoint(() => add(2).then(fail))]);
    const [{ status }] = await job(() => run(both));
    await expectStored(status === 'fulfilled' ? [1] : []);
  });

  it("runs afterCommits in order, outside, with their caller's state, whatever fails", async () => {
    const app = createApp();
    const later = (n) => async () => {
      await sleep(20 - n * 5).then(() => add(n));
      mails.push(currentCtx().state.n);
    };
    await runInCtx({ app, state: { n: 'own' } }, () =>
      run(() => {
        withState({ n: 'branch' }, () => afterCommit(later(1)));
        afterCommit(fail);
        afterCommit(() => run(later(2)));
      }),
    );
    expect(app.errors).to.eql([boom]);
    await expectStored([1, 2], ['branch', 'own']);
  });

  it('has branches and a factory inside, and hides no write to the state', async () => {
    const value = perRequest(() => add(2));
    const work = async () => {
      currentCtx().state.user = 'ann';
      await withState({ shop: 'north' }, () => add(1).then(value.get));
      throw boom;
    };
    const stateAfter = (ctx) => rejection(run(work)).then(() => Reflect.ownKeys(ctx.state));
    expect(await job(stateAfter)).to.eql(['user']);
    await expectStored([]);
  });

  it('has onEnd callbacks and dispose outside, where they may start their own', async () => {
    const value = perRequest(() => 2, { dispose: (n) => run(() => mailAndAdd(n, n)) });
    const work = () => {
      onEnd(() => add(1).then(() => rejection(run(() => add(3).then(fail)))));
      value.get();
      return fail();
    };
    await rejection(job(() => run(work)));
    await expectStored([1, 2], [2]);
  });

  it('has a piped upload inside', async () => {
    let piping, written;
    const server = await serveWith(async (ctx) => {
      function write(chunk, _encoding, done) {
        add(Number(chunk)).then(() => {
          written.open();
          done();
        }, done);
      }
      await run(async () => {
        const piped = pipeline(ctx.req, new Writable({ write }));
        piping.open();
        await piped;
        ctx.assert(ctx.path === '/good', 500);
      });
      ctx.status = 201;
    });
    for (const [path, digits, status] of [
      ['/bad', '12', '500'],
      ['/good', '34', '201'],
    ]) {
      piping = gate();
      const client = connect(
        server,
        `POST ${path} HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n`,
      );
      for (const digit of digits) {
        written = gate();
        await piping;
        client.write(digit);
        await written;
      }
      expect(String(await once(client, 'data'))).to.include(status);
    }
    await expectStored([3, 4]);
  });

  it('holds the end for a transaction that nothing awaits', async () => {
    const answered = gate();
    const server = await serveWith(() => {
      onEnd(async () => mails.push(await stored()));
      run(() => answered.then(() => add(1)));
    });
    await send(server);
    await severalTurns();
    answered.open();
    await drain({ app: server.app });
    await expectStored([1], [[1]]);
  });

  it('is rolled back by endTimeout, before the onEnd callbacks', async () => {
    const [resumed, lateCode] = [gate(), gate()];
    const timers = captureTimers(END_TIMEOUT_MS);
    const handle = async (ctx) => {
      onEnd(({ error }) => run(() => add(3)).then(() => mails.push(error.code)));
      const stuck = async () => {
        await add(2);
        ctx.res.end();
        await resumed;
        lateCode.open(await codeOf(() => add(4)));
      };
      await run(() => mailAndAdd('never', 1).then(() => savepoint(stuck)));
    };
    const server = await serveWith(handle, {}, { endTimeout: END_TIMEOUT_MS });
    await send(server);
    await timers.started;
    timers.fire();
    await drain({ app: server.app });
    resumed.open();
    expect(await lateCode).to.equal('ERR_TRANSACTION_ENDED');
    expect(server.app.errors.map(({ code }) => code)).to.eql([
      'ERR_END_TIMEOUT',
      'ERR_TRANSACTION_ROLLED_BACK',
    ]);
    await expectStored([3], ['ERR_END_TIMEOUT']);
  });

  if (!isPooled) return;

  for (const [where, start] of Object.entries({
    'in a job': job,
    'with no request': (fn) => fn(),
  })) {
    it(`keeps what outside, detach and runInCtx write through a rollback, ${where}`, async () => {
      const work = async () => {
        await add(1);
        await outside(() => insert(get(), 2));
        await outside(() => run(() => add(3)));
        await detach(() => add(4));
        await job(() => run(() => add(5)));
        await job(() => detach(() => add(6)));
        throw boom;
      };
      expect(await rejection(start(() => run(work)))).to.equal(boom);
      await expectStored([2, 3, 4, 5, 6]);
    });
  }

  it('keeps two transactions of one request apart', async () => {
    const [written, failed] = [gate(), gate()];
    const good = async () => {
      await add(1);
      written.open();
      await failed;
    };
    const bad = () => add(2).then(() => written.then(fail));
    await job(() => Promise.all([run(good), rejection(run(bad)).then(failed.open)]));
    await expectStored([1]);
  });
}
