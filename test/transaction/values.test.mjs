import { PassThrough, Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { expect } from 'chai';
import { perRequest, runInCtx, waitUntil } from 'koa-ambient';
import { fail } from '../support/contract.mjs';
import { standIn } from '../support/drivers.mjs';
import { gate, rejection, send, serveWith } from '../support/http.mjs';

describe('a perRequest value whose factory has used a transaction', () => {
  let database, calls, row;
  function setUp(options) {
    ({ database } = standIn(options));
    calls = 0;
    row = perRequest(async () => {
      await database.get().insert('row');
      calls++;
      return calls;
    });
  }
  beforeEach(() => setUp());
  const inJob = (name, fn) => it(name, () => runInCtx({}, fn));

  inJob('is kept after a commit, and after the rollback of a later transaction', async () => {
    await database.run(row.get);
    await rejection(database.run(() => row.get().then(fail)));
    expect(await row.get()).to.equal(1);
  });

  inJob('is forgotten on a rollback, with its dependents but not with other values', async () => {
    const label = perRequest(async () => `row ${await row.get()}`);
    const other = perRequest(() => ({}));
    const audit = perRequest(() => database.outside(() => ({ handle: database.get() })));
    let kept;
    const work = async () => {
      await row.get();
      await label.get();
      kept = [other.get(), audit.get()];
      await fail();
    };
    await rejection(database.run(work));
    expect([row.peek(), await label.get()]).to.eql([undefined, 'row 2']);
    expect([other.get(), audit.get()]).to.have.ordered.members(kept);
  });

  inJob(
    'is forgotten when its savepoint is rolled back, or the transaction around that',
    async () => {
      const work = async () => {
        await rejection(database.savepoint(() => row.get().then(fail)));
        expect(await database.savepoint(row.get)).to.equal(2);
        await rejection(database.savepoint(() => row.get().then(fail)));
        expect(await row.get()).to.equal(2);
        await fail();
      };
      expect((await rejection(database.run(work))).name).to.equal('Error');
      expect(await row.get()).to.equal(3);
    },
  );

  inJob('is forgotten when the commit fails, and before a retry', async () => {
    setUp({
      begin: (root, work) =>
        work(root)
          .then(() => work(root))
          .then(fail),
    });
    await rejection(database.run(row.get));
    expect([calls, await row.get()]).to.eql([2, 3]);
  });

  inJob('is kept if only a savepoint or transaction of its own factory has failed', async () => {
    const careful = perRequest(() => rejection(database.savepoint(() => fail(database.get()))));
    for (const get of [careful.get, () => database.run(careful.get)]) {
      careful.reset();
      await get();
      expect(careful.peek()).to.not.equal(undefined);
    }
  });

  for (const [what, onError] of Object.entries({ fails: undefined, 'catches that': () => 0 })) {
    inJob(`is created again if its factory queries after the rollback, and ${what}`, async () => {
      const rolledBack = gate();
      const slow = perRequest(() => rolledBack.then(() => row.get()).catch(onError));
      await rejection(database.run(() => Promise.all([slow.get(), fail()])));
      const next = database.run(() => {
        rolledBack.open();
        return slow.get();
      });
      expect(await next).to.equal(1);
    });
  }

  inJob(
    'is created once if its factory outlasts a rollback without using the database',
    async () => {
      const rolledBack = gate();
      const slow = perRequest(() => rolledBack.then(() => ({})));
      let first;
      const work = () => {
        first = slow.get();
        return fail();
      };
      await rejection(database.run(work));
      const second = slow.get();
      rolledBack.open();
      expect(await second).to.equal(await first);
    },
  );

  it('is still disposed of', async () => {
    const disposed = [];
    const value = perRequest(() => database.get(), { dispose: (it) => disposed.push(it) });
    await runInCtx({}, () => rejection(database.run(() => fail(value.get()))).then(value.get));
    expect(new Set(disposed).size).to.equal(2);
  });
});

describe('a generator that is piped into ctx.body inside run', () => {
  for (const when of ['before', 'inside']) {
    it(`stays in the transaction while the client is slow, if the body is set ${when} run`, async () => {
      const { database } = standIn();
      const seen = new Set();
      function* rows() {
        for (let n = 0; n < 100; n++) {
          seen.add(database.inTransaction);
          yield Buffer.alloc(100_000);
        }
      }
      const server = await serveWith((ctx) => {
        const body = new PassThrough();
        if (when === 'before') ctx.body = body;
        return new Promise((respond) => {
          const work = () => {
            ctx.body = body;
            respond();
            return pipeline(Readable.from(rows()), body);
          };
          waitUntil(database.run(work));
        });
      });
      expect([(await send(server)).bytes.length, [...seen]]).to.eql([10_000_000, [true]]);
    });
  }
});
