// What joins a transaction and what does not, through each ORM's own API.
import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { setImmediate as tick, setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { tryCurrentCtx } from 'koa-ambient';
import { fail, job } from './contract.mjs';
import { gate, rejection } from './http.mjs';
import { boom } from './outcome.mjs';

const ROWS = Array.from({ length: 250 }, (_, index) => index + 1);

/**
 * `setUp()` gives a `database`, its adapter as `orm`, `stored()` for the committed numbers, and
 * `reconnect()`, which leaves the pool empty. `features` says which tests apply to the ORM.
 */
export function itJoinsAsDocumented(setUp, features) {
  let database, orm, stored, reconnect;
  beforeEach(() => {
    ({ database, orm, stored, reconnect } = setUp());
  });

  const add = async (n) => orm.insert(database.get(), n);
  const inTransaction = (work, state) => job(() => database.run(work), state);

  async function rollBack(work, state) {
    const workAndFail = async () => {
      await work();
      throw boom;
    };
    expect(await rejection(inTransaction(workAndFail, state))).to.equal(boom);
  }

  it('commits and rolls back a batch with its transaction or savepoint', async () => {
    const addBatch = async (...numbers) => orm.insertBatch(database.get(), numbers);
    await rollBack(() => add(1).then(() => addBatch(2, 3)));
    await inTransaction(async () => {
      await addBatch(4, 5);
      await rejection(database.savepoint(() => addBatch(6, 7).then(fail)));
    });
    expect(await stored()).to.eql([4, 5]);
  });

  it('follows each of 60 concurrent transactions with a handle that was stored', async () => {
    const { handle } = database;
    const write = orm.storeMember(handle);
    async function work(n) {
      await orm.insert(handle, n);
      await tick();
      await write(n + 100);
      await rejection(database.savepoint(() => write(n + 200).then(fail)));
      if (n % 2 === 0) throw boom;
    }
    const numbers = ROWS.slice(0, 60);
    await Promise.allSettled(numbers.map((n) => inTransaction(() => work(n))));
    await write(300);
    const kept = numbers.filter((n) => n % 2 === 1);
    expect(await stored()).to.eql([...kept, ...kept.map((n) => n + 100), 300]);
  });

  if (features.includes('nesting')) {
    it("runs no afterCommit callback from the ORM's own nested transaction that was rolled back", async () => {
      const mails = [];
      async function nested(tx) {
        await orm.insert(tx, 1);
        database.afterCommit(() => mails.push('sent'));
        throw boom;
      }
      await inTransaction(() => rejection(orm.nest(database.get(), nested)));
      expect([await stored(), mails]).to.eql([[], []]);
    });

    const nest = (work) => orm.nest(database.handle, work);
    const addTwice = (n) => async (tx) => {
      await orm.insert(tx, n);
      await tick();
      await orm.insert(database.handle, n + 10);
      if (n % 2 === 0) throw boom;
      return n;
    };

    it("lets the ORM's own nested transactions take turns, and undoes only those that fail", async () => {
      async function work() {
        const atOnce = [1, 2, 3].map((n) => nest(addTwice(n)));
        const later = [4, 5].map((n) => tick().then(() => nest(addTwice(n))));
        return Promise.allSettled([...atOnce, ...later]);
      }
      const results = await inTransaction(work);
      expect(results.map(({ value, reason }) => value ?? reason)).to.eql([1, boom, 3, boom, 5]);
      expect(await stored()).to.eql([1, 3, 5, 11, 13, 15]);
    });

    it('nests them in each other and in a savepoint', async () => {
      async function outer(tx) {
        await rejection(orm.nest(tx, addTwice(2)));
        await database.savepoint(() => nest(addTwice(3)));
      }
      await inTransaction(() => database.savepoint(() => nest(outer)));
      expect(await stored()).to.eql([3, 13]);
    });

    it('rolls back if a nested transaction is still open when the work returns', async () => {
      const written = gate();
      async function work() {
        await add(1);
        nest((tx) => orm.insert(tx, 2).then(written.open).then(gate));
        await written;
      }
      expect((await rejection(inTransaction(work))).code).to.equal('ERR_TRANSACTION_ROLLED_BACK');
      await inTransaction(() => add(3));
      expect(await stored()).to.eql([3]);
    });

    it('keeps a statement from beside a nested transaction, or rejects if its rollback undid it', async () => {
      async function work(n, finish) {
        const [opened, written] = [gate(), gate()];
        const nested = nest(() =>
          Promise.resolve(opened.open())
            .then(() => written)
            .then(finish),
        );
        await opened;
        await add(n);
        written.open();
        await nested.catch(() => {});
      }
      await inTransaction(() => work(1, () => {}));
      const error = await rejection(inTransaction(() => work(2, fail)));
      expect([error.code, error.cause]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', boom]);
      expect(await stored()).to.eql([1]);
    });

    it('refuses a nested transaction on a handle from code that is outside its transaction', async () => {
      const error = await inTransaction(() => {
        const tx = database.get();
        return rejection(database.outside(() => orm.nest(tx, addTwice(1))));
      });
      expect(error.message).to.include('Start it inside the callback of run()');
      expect(await stored()).to.eql([]);
    });
  }

  if (features.includes('iteration')) {
    it('stays in the transaction while it reads a query stream with for await', async () => {
      const seen = [];
      await rollBack(async () => {
        const tx = database.get();
        await orm.insertBatch(tx, ROWS);
        for await (const { n } of await orm.stream(tx)) {
          if (database.get() === tx) seen.push(n);
        }
      });
      expect([seen, await stored()]).to.eql([ROWS, []]);
    });

    it('rolls back when the loop over a query stream throws', async () => {
      await rollBack(async () => {
        await orm.insertBatch(database.get(), ROWS);
        for await (const { n } of await orm.stream(database.get())) {
          if (n === 2) throw boom;
        }
      });
      await inTransaction(() => add(1));
      expect(await stored()).to.eql([1]);
    });
  }

  if (features.includes('iteration')) {
    /** More rows than any buffer holds. Each of these opens a stream, and gives its iterator. */
    const openStream = async () => (await orm.streamMany(database.get()))[Symbol.asyncIterator]();
    const UNFINISHED = {
      'is never read': async () => {
        const stream = await orm.streamMany(database.get());
        await sleep(20);
        return { next: () => Readable.from(stream).toArray() };
      },
      'is half read': async () => {
        const rows = await openStream();
        await rows.next();
        return rows;
      },
    };

    async function expectCutOff(rows) {
      async function readAll() {
        while (!(await rows.next()).done);
      }
      expect((await rejection(readAll())).message).to.match(/already ended/);
    }

    for (const [what, leaveStream] of Object.entries(UNFINISHED)) {
      it(`ends a transaction or savepoint with a stream that ${what}, and tells its reader`, async () => {
        const left = [];
        async function addAndLeave(n) {
          await add(n);
          left.push(await leaveStream());
        }
        await rollBack(() => addAndLeave(1));
        await inTransaction(async () => {
          await rejection(database.savepoint(() => addAndLeave(2).then(fail)));
          await addAndLeave(3);
          await database.savepoint(() => addAndLeave(4));
          await addAndLeave(5);
        });
        for (const rows of left) await expectCutOff(rows);
        expect(await stored()).to.eql([3, 4, 5]);
      });
    }
  }

  if (features.includes('data events')) {
    it("gives a query stream's data callback the ctx and the transaction of its reader", async () => {
      await reconnect();
      await inTransaction(() => orm.insertBatch(database.get(), ROWS), { user: 'opener' });
      const seen = [];
      async function read() {
        const stream = await orm.stream(database.get());
        stream.on('data', () => seen.push([tryCurrentCtx()?.state.user, database.inTransaction]));
        await finished(stream);
      }
      await inTransaction(read, { user: 'reader' });
      expect(seen).to.eql(ROWS.map(() => ['reader', true]));
    });
  }
}
