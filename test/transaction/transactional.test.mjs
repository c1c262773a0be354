import { AsyncResource } from 'node:async_hooks';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { expect } from 'chai';
import {
  currentCtx,
  drain,
  onEnd,
  perRequest,
  runInCtx,
  transactional,
  waitUntil,
  withState,
} from 'koa-ambient';
import { codeOf, fail, job } from '../support/contract.mjs';
import { standIn } from '../support/drivers.mjs';
import {
  captureTimers,
  collectConsoleErrors,
  connect,
  createApp,
  during,
  gate,
  rejection,
  send,
  serveWith,
  severalTurns,
  until,
} from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';

describe('transactional()', () => {
  it('gives begin the root of the moment and the options, and work no argument', async () => {
    const seen = [];
    const { run, get } = transactional({
      root: () => currentCtx().state.shop,
      begin: async (root, work, options) => {
        seen.push(root, options, await work('tx'));
      },
    });
    const work = (...args) => [get(), args];
    expect(await job(() => run(work, { a: 1 }), { shop: 'north' })).to.eql(['tx', []]);
    expect(seen).to.eql(['north', { a: 1 }, ['tx', []]]);
  });

  it("runs work in its caller's context, wherever the driver calls it from", async () => {
    const elsewhere = AsyncResource.bind((work) => work('tx'));
    const { run } = standIn({ begin: (_, work) => elsewhere(work) }).database;
    const read = (ctx) => [currentCtx() === ctx, ctx.app.currentContext === ctx, ctx.state.a];
    const inBranch = (ctx) => withState({ a: 1 }, () => run(() => read(ctx)));
    expect(await during(inBranch, { settings: { asyncLocalStorage: true } })).to.eql([
      true,
      true,
      1,
    ]);
  });

  it('makes each try a transaction of its own', async () => {
    const { driver, rows } = standIn();
    const begin = (...args) => driver.begin(...args).catch(() => driver.begin(...args));
    const { run, get, afterCommit } = transactional({ ...driver, begin });
    const second = gate();
    let [tries, late] = [0];
    const work = async () => {
      tries++;
      const n = tries;
      afterCommit(() => rows.push(`mail ${n}`));
      await get().insert(n);
      late ??= second.then(() => codeOf(get));
      if (n === 1) return run(fail).catch(() => {});
      second.open();
      return late;
    };
    expect([await job(() => run(work)), rows]).to.eql(['ERR_TRANSACTION_ENDED', [2, 'mail 2']]);
  });

  it('ties a transaction to its key, also in a savepoint', async () => {
    const key = () => currentCtx().state.tenant;
    const { get, run, savepoint, afterCommit, outside } = standIn({ key }).database;
    const asOther = (fn) => withState({ tenant: 'b' }, fn);
    const work = async () => {
      for (const use of [get, () => run(get), () => savepoint(get), () => afterCommit(get)]) {
        expect(await codeOf(() => asOther(use))).to.equal('ERR_TRANSACTION_KEY');
      }
      expect(() => asOther(get)).to.throw(/key 'a'.*under 'b'.*outside\(\)/);
      return asOther(() => outside(() => run(key)));
    };
    expect(await job(() => run(() => savepoint(work)), { tenant: 'a' })).to.equal('b');
  });

  it('joins only with the same options, or none', async () => {
    const { run, savepoint } = standIn().database;
    const nest = (outer, inner) =>
      job(() => run(() => savepoint(() => run(() => 1, inner)), outer));
    for (const pair of [[{ a: [1] }, { a: [1] }], [{ a: 1 }], [undefined, {}]]) {
      expect(await nest(...pair)).to.equal(1);
    }
    for (const outer of [{ a: 1 }, undefined]) {
      const { code, message } = await rejection(nest(outer, { a: 2 }));
      expect(code).to.equal('ERR_TRANSACTION_OPTIONS');
      expect(message)
        .to.include('{ a: 2 }')
        .and.include(inspect(outer ?? {}));
    }
  });

  it('keeps two databases apart', async () => {
    const [a, b] = [standIn(), standIn()];
    const write = (n) => Promise.all([a, b].map(({ database }) => database.get().insert(n)));
    const work = async () => {
      await write(1);
      await b.database.run(() => {
        a.database.afterCommit(() => write(4));
        return write(2);
      });
      await rejection(b.database.run(() => a.database.outside(() => write(3)).then(fail)));
    };
    await job(() => a.database.run(work));
    expect([a.rows, b.rows]).to.eql([
      [3, 1, 2, 4],
      [1, 2, 4],
    ]);
  });

  it('runs afterCommit at once with no transaction, and reports its throw', async () => {
    const [app, log] = [createApp(), []];
    const { afterCommit } = standIn().database;
    await runInCtx({ app }, () => {
      afterCommit(() => {
        log.push('now');
        JSON.parse('{');
      });
      log.push('next');
    });
    expect([log, app.errors.length]).to.eql([['now', 'next'], 1]);
  });

  it("keeps the request's values for afterCommit, which run does not wait for", async () => {
    const [{ database, log }, answered] = [standIn(), gate()];
    const value = perRequest(() => 'used', { dispose: () => log.push('released') });
    const later = () => answered.then(() => log.push(value.get()));
    const server = await serveWith(() => database.run(() => database.afterCommit(later)));
    await send(server);
    await severalTurns();
    answered.open();
    await drain({ app: server.app });
    expect(log).to.eql(['begin', 'commit', 'used', 'released']);
  });

  it('creates a value in a transaction of an onEnd callback, but throws ERR_CTX_ENDED in later code', async () => {
    const { database, log } = standIn();
    const value = perRequest(() => log.push('made'), { dispose: () => log.push('released') });
    const ended = gate();
    let late;
    await job(() => {
      onEnd(() => database.run(value.get));
      late = ended.then(() => codeOf(() => database.run(value.get)));
    });
    ended.open();
    expect(log).to.eql(['begin', 'made', 'commit', 'released']);
    expect(await late).to.equal('ERR_CTX_ENDED');
  });

  it('reports an error of background work outside the transaction, where a listener can store the error', async () => {
    const [{ database, rows }, app] = [standIn(), createApp()];
    app.on('error', ({ code }) => database.get().insert(code));
    const committed = gate();
    await runInCtx({ app }, async () => {
      await database.run(() => waitUntil(committed.then(database.get)));
      committed.open();
    });
    expect(rows).to.eql(['ERR_TRANSACTION_ENDED']);
  });

  describe('with a driver that fails', () => {
    const lost = new Error('lost');
    const outcome = async (options, work) => {
      const { database, rows } = standIn(options);
      const mailing = () => {
        database.afterCommit(() => rows.push('mail'));
        return work(database);
      };
      const error = await rejection(job(() => database.run(mailing)));
      expect(rows).to.eql([]);
      return error;
    };
    const hiding = (_, work) => work('tx').finally(() => Promise.reject(lost));

    it("gives the commit's error, but the work's own where the rollback fails", async () => {
      collectConsoleErrors();
      expect(await outcome({ begin: hiding }, () => {})).to.equal(lost);
      expect(await outcome({ begin: hiding }, fail)).to.equal(boom);
      expect(await outcome({ begin: () => Promise.reject(lost) }, fail)).to.equal(lost);
    });

    it('reports no success for a failure that the driver swallowed', async () => {
      expect(await outcome({ begin: (_, work) => work('tx').catch(() => {}) }, fail)).to.equal(
        boom,
      );
    });

    it('commits nothing after a savepoint that could not be undone', async () => {
      const work = async ({ savepoint }) => expect(await rejection(savepoint(fail))).to.equal(boom);
      expect(await outcome({ savepoint: hiding }, work)).to.include({
        code: 'ERR_TRANSACTION_ROLLED_BACK',
        cause: lost,
      });
    });

    it('throws ERR_TRANSACTION_ENDED in code that goes on after the driver has given up', async () => {
      let late;
      const begin = (_, work) => Promise.race([work('tx'), Promise.reject(lost)]);
      const work = ({ get }) => {
        late = sleep(10).then(() => codeOf(get));
        return late;
      };
      expect([await outcome({ begin }, work), await late]).to.eql([lost, 'ERR_TRANSACTION_ENDED']);
    });

    it('names a begin that does not wait for the work', async () => {
      const neverStarts = () => {};
      const neverWaits = (_, work) => {
        work('tx');
      };
      for (const begin of [neverStarts, neverWaits]) {
        expect((await outcome({ begin }, () => sleep(5))).message).to.match(/work\(tx\).*await it/);
      }
    });
  });

  describe('under endTimeout', () => {
    /** Fires the timer of `endTimeout` once `isReady(log)`, and gives the log after the clean-up. */
    async function timeOut(options, work, isReady = () => true) {
      const timers = captureTimers(20);
      const { database, log } = standIn(options);
      const handle = (ctx) => {
        onEnd(() => log.push('hook'));
        ctx.res.end();
        return database.run(() => work(log));
      };
      const server = await serveWith(handle, {}, { endTimeout: 20 });
      await send(server);
      await timers.started;
      await until(() => isReady(log));
      timers.fire();
      await drain({ app: server.app });
      return log;
    }

    it('rolls back first', async () => {
      const hasBegun = (log) => log.includes('begin');
      expect(await timeOut({}, gate, hasBegun)).to.eql(['begin', 'rollback', 'hook']);
    });

    it('does not wait for a connection, and starts no work on one that comes later', async () => {
      const [connected, rolledBack] = [gate(), gate()];
      const begin = (_, work) => connected.then(work).catch(rolledBack.open);
      const log = await timeOut({ begin }, (log) => log.push('work'));
      connected.open();
      expect([(await rolledBack).cause.code, log]).to.eql(['ERR_END_TIMEOUT', ['hook']]);
    });

    it('runs the onEnd callbacks after 5 seconds where the rollback is stuck', async () => {
      const timers = captureTimers(5000);
      timers.started.then(timers.fire);
      const log = await timeOut({ begin: (_, work) => work('tx').catch(gate) }, gate);
      expect([log, timers.length]).to.eql([['hook'], 1]);
    });
  });

  describe('and the listeners of ctx.req', () => {
    const HEAD = 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n';

    it('are inside if they were added there, in any way, and can be removed', async () => {
      const { database, root } = standIn({ key: () => currentCtx().state.tenant });
      const seen = [];
      const note = (name) => () => seen.push(`${name} ${database.get() === root ? 'out' : 'in'}`);
      const work = async ({ req }) => {
        const ways = ['on', 'addListener', 'once', 'prependListener', 'prependOnceListener'];
        for (const way of ways) {
          const removed = note('removed');
          req[way]('data', note(way))[way]('data', removed).off('data', removed);
        }
        database.outside(() => req.on('data', note('outside')));
        client.write('a');
        await once(req, 'data');
        seen.push(req.listenerCount('data'));
      };
      const server = await serveWith((ctx) => {
        ctx.req.on('data', note('before'));
        return withState({ tenant: 'a' }, () => database.run(() => work(ctx)));
      });
      const client = connect(server, HEAD);
      await once(client, 'data');
      expect(seen.join()).to.equal(
        'prependOnceListener in,prependListener in,before out,on in,addListener in,once in,outside out,5',
      );
    });

    it('get ERR_TRANSACTION_ENDED after the rollback, which does not end the process', async () => {
      const { database } = standIn();
      const server = await serveWith(async ({ req }) => {
        const work = () => {
          req.on('data', database.get);
          return fail();
        };
        await rejection(database.run(work));
        client.write('ab');
        await once(req, 'end');
      });
      const client = connect(server, HEAD);
      await once(client, 'data');
      expect(server.app.errors.map(({ code }) => code)).to.eql(['ERR_TRANSACTION_ENDED']);
    });

    it('do not end the process either if an ORM has wrapped our error in its own', async () => {
      const { database } = standIn();
      const query = () => Promise.resolve().then(database.get);
      async function listener() {
        await query().catch((cause) => Promise.reject(new Error('Failed query', { cause })));
      }
      const server = await serveWith(async ({ req }) => {
        await database.run(() => void req.on('data', listener));
        client.write('ab');
        await once(req, 'end');
      });
      const client = connect(server, HEAD);
      await until(() => server.app.errors.length > 0);
      expect(server.app.errors.map(({ cause }) => cause.code)).to.eql(['ERR_TRANSACTION_ENDED']);
    });

    it('hear of an earlier client disconnect inside the transaction', async () => {
      const [{ database, root }, heard] = [standIn(), gate()];
      const server = await serveWith(async ({ req }) => {
        client.destroy();
        await new Promise((closed) => req.on('close', closed));
        await database.run(() => {
          req.once('aborted', () => heard.open(database.get() !== root)).resume();
          return heard;
        });
      });
      const client = connect(server, HEAD);
      expect(await heard).to.equal(true);
    });
  });

  it('names its misuse', async () => {
    const { driver } = standIn();
    for (const [options, message] of [
      [undefined, /options cannot be undefined\. Pass an object/],
      [{ ...driver, root: {} }, /root cannot be \{\}\. Pass a function/],
      [{ root: driver.root }, /begin cannot be undefined/],
      [{ ...driver, key: 'tenant' }, /key cannot be 'tenant'/],
      [{ ...driver, savePoint: 1 }, /unknown option savePoint.*savepoint/],
    ]) {
      expect(() => transactional(options)).to.throw(TypeError, message);
    }

    const { database } = standIn({ savepoint: undefined });
    for (const name of ['run', 'savepoint', 'afterCommit', 'outside']) {
      const { message } = await rejection(job(() => database[name](Promise.resolve())));
      expect(message).to.match(new RegExp(`^${name}\\(\\).*Pass a function`));
    }
    const nested = job(() => database.savepoint(() => database.savepoint(() => {})));
    expect((await rejection(nested)).message).to.match(/no savepoint option\. Add one/);
  });
});
