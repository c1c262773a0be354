// What joins a transaction and what does not, through each ORM's own API.
import { finished } from 'node:stream/promises';
import { expect } from 'chai';
import { tryCurrentCtx } from 'koa-ambient';
import { fail, job } from './contract.mjs';
import { rejection } from './http.mjs';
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

  if (features.includes('pool')) {
    it('keeps a write through the exported client or a cached handle, as the docs warn', async () => {
      const cached = database.get();
      await rollBack(async () => {
        await add(1);
        await orm.insertOnExport(2);
        await orm.insert(cached, 3);
      });
      expect(await stored()).to.eql([2, 3]);
    });
  }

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

  if (features.includes('data events')) {
    it("gives a query stream's data callback no other user's ctx, and the root handle", async () => {
      const root = database.get();
      await reconnect();
      await inTransaction(() => orm.insertBatch(database.get(), ROWS), { user: 'opener' });
      const seen = [];
      async function read() {
        const stream = await orm.stream(database.get());
        stream.on('data', () => seen.push([tryCurrentCtx()?.state.user, database.get() === root]));
        await finished(stream);
      }
      await inTransaction(read, { user: 'reader' });
      expect(seen).to.eql(ROWS.map(() => [undefined, true]));
    });
  }
}
