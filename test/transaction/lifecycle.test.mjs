import { expect } from 'chai';
import { drain, onEnd, perRequest } from 'koa-ambient';
import { codeOf, fail, job } from '../support/contract.mjs';
import { standIn } from '../support/drivers.mjs';
import {
  captureTimers,
  gate,
  isPending,
  rejection,
  send,
  serveWith,
  until,
} from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';

const ENDED = 'ERR_TRANSACTION_ENDED';

describe('a transaction that the handler does not await', () => {
  it('makes drain() wait', async () => {
    const [{ database, log }, finish] = [standIn(), gate()];
    const server = await serveWith(() => {
      database.run(() => finish);
    });
    await send(server);
    const drained = drain({ app: server.app });
    expect(await isPending(drained)).to.equal(true);
    finish.open();
    await drained;
    expect(log).to.eql(['begin', 'commit']);
  });
});

describe('a nested run()', () => {
  it('rejects if the outer transaction was rolled back before it finished', async () => {
    const { run } = standIn().database;
    const finish = gate();
    let nested;
    const work = () => {
      nested = run(() => finish);
    };
    await rejection(job(() => run(work)));
    finish.open();
    expect((await rejection(nested)).code).to.equal(ENDED);
  });

  it('gives the first of several failures as the cause of the rollback', async () => {
    const { run } = standIn().database;
    const work = async () => {
      await rejection(run(fail));
      await rejection(run(() => Promise.reject(new Error('a consequence'))));
    };
    expect((await rejection(job(() => run(work)))).cause).to.equal(boom);
  });
});

describe('a savepoint', () => {
  it('rejects if the transaction fails while the savepoint is being released', async () => {
    const [releasing, released] = [gate(), gate()];
    const { run, savepoint } = standIn({
      async savepoint(tx, work) {
        await work(tx);
        releasing.open();
        await released;
      },
    }).database;
    let inner;
    const work = async () => {
      inner = codeOf(() => savepoint(() => {}));
      await releasing;
      setImmediate(released.open);
      throw boom;
    };
    await rejection(job(() => run(work)));
    expect(await inner).to.equal(ENDED);
  });

  it('begins after a lazy query that was started just before it has been sent', async () => {
    const sent = [];
    const { run, savepoint } = standIn({
      savepoint(tx, work) {
        sent.push('savepoint');
        return work(tx);
      },
    }).database;
    async function lazyQuery() {
      for (let step = 0; step < 20; step++) await null;
      sent.push('query');
    }
    await job(() => run(() => Promise.all([lazyQuery(), savepoint(() => {})])));
    expect(sent).to.eql(['query', 'savepoint']);
  });
});

describe('a driver', () => {
  it('may swallow the error of a savepoint that it has rolled back', async () => {
    const { run, savepoint } = standIn({
      savepoint: (tx, work) => work(tx).catch(() => {}),
    }).database;
    expect(await job(() => run(() => rejection(savepoint(fail))))).to.equal(boom);
  });

  it('can call get() while it creates a savepoint', async () => {
    const { database, root } = standIn({ savepoint: (_, work) => work(database.get()) });
    expect(await job(() => database.run(() => database.savepoint(database.get)))).to.equal(root);
  });

  it("stops a savepoint's callback by failing", async () => {
    const { run, savepoint, get } = standIn({
      savepoint: (tx, work) => Promise.race([work(tx), fail()]),
    }).database;
    const resume = gate();
    let late;
    const callback = () => {
      late = resume.then(() => codeOf(get));
      return late;
    };
    const work = async () => {
      await rejection(savepoint(callback));
      resume.open();
      return late;
    };
    expect(await job(() => run(work))).to.equal(ENDED);
  });

  it('ends an unfinished attempt by starting the next one', async () => {
    const begin = (_, work) => {
      work('first');
      return work('second');
    };
    const { run, get } = standIn({ begin }).database;
    const attempts = [];
    const work = () => {
      attempts.push(Promise.resolve().then(get));
      return Promise.allSettled(attempts);
    };
    const [first, second] = await job(() => run(work));
    expect([first.reason?.code, second.value]).to.eql([ENDED, 'second']);
  });

  it('cannot start the work after it has given up', async () => {
    let startLate;
    const begin = (_, work) => {
      startLate = work;
      return fail();
    };
    const log = [];
    await rejection(job(() => standIn({ begin }).database.run(() => log.push('work'))));
    expect([await codeOf(() => startLate('tx')), log]).to.eql([ENDED, []]);
  });
});

describe('an afterCommit callback', () => {
  it('stays in the transaction of another database', async () => {
    const [outer, inner] = [standIn(), standIn()];
    const handle = gate();
    const work = async () => {
      await inner.database.run(() =>
        inner.database.afterCommit(() => handle.open(outer.database.get())),
      );
      return (await handle) === outer.database.get();
    };
    expect(await job(() => outer.database.run(work))).to.equal(true);
  });

  it('counts as part of the factory that added it, for the order of disposal', async () => {
    const { afterCommit } = standIn().database;
    const log = [];
    const dispose = (name) => log.push(name);
    const connection = perRequest(() => 'connection', { dispose });
    const createAccount = () => {
      afterCommit(connection.get);
      return 'account';
    };
    await job(perRequest(createAccount, { dispose }).get);
    expect(log).to.eql(['account', 'connection']);
  });
});

describe('the wait for a rollback after endTimeout', () => {
  /** Times a transaction out, and gives the timers that limited the wait for its rollback. */
  async function timeOut(options) {
    const timers = captureTimers(5000);
    const endTimers = captureTimers(4321);
    const { database, log } = standIn(options);
    const ended = gate();
    const handle = (ctx) => {
      onEnd(ended.open);
      ctx.res.end();
      return database.run(gate);
    };
    const server = await serveWith(handle, {}, { endTimeout: 4321 });
    await send(server);
    await endTimers.started;
    // The driver of `options` never begins.
    if (!options) await until(() => log.includes('begin'));
    endTimers.fire();
    await ended;
    await drain({ app: server.app });
    return timers;
  }

  it('ends with the rollback, and leaves no timer behind', async () => {
    expect((await timeOut()).map(({ isCleared }) => isCleared)).to.eql([true]);
  });

  it('is skipped if the driver is still waiting for a connection', async () => {
    expect(await timeOut({ begin: gate })).to.have.length(0);
  });
});
