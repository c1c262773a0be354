import { expect } from 'chai';
import { codeOf, fail, itKeepsTheContract, job } from '../support/contract.mjs';
import { recipe } from '../support/docs.mjs';
import { embedded, standIn } from '../support/drivers.mjs';
import { START_TIMEOUT_MS } from '../support/example.mjs';
import { afterTest, beforeAll, gate, isPending, rejection } from '../support/http.mjs';

describe('transactional(), on a stand-in driver,', () => {
  itKeepsTheContract(() => {
    const { database, rows } = standIn();
    return { database, insert: (handle, n) => handle.insert(n), stored: () => rows.toSorted() };
  });
});

describe('transactional(), on PGlite,', function () {
  this.timeout(START_TIMEOUT_MS);

  async function setUp() {
    const { database, root } = await embedded();
    await root.exec('delete from items');
    return {
      database,
      insert: (handle, n) => handle.query('insert into items values ($1)', [n]),
      stored: async () =>
        (await root.query('select n from items order by n')).rows.map(({ n }) => n),
    };
  }
  itKeepsTheContract(setUp, { isPooled: false });

  it('makes a query in outside() wait for the transaction, as the docs warn', async () => {
    const { database, query } = await embedded();
    let outsideQuery;
    const work = async () => {
      outsideQuery = database.outside(() => query('select 1 as n'));
      expect(await isPending(outsideQuery)).to.equal(true);
    };
    await job(() => database.run(work));
    expect((await outsideQuery).rows).to.eql([{ n: 1 }]);
  });
});

describe('the driver for PGlite in docs/drivers.md', () => {
  let pglite, database;

  beforeAll(async () => {
    ({ pglite, database } = await recipe('pglite'));
    afterTest(() => pglite.close());
    await pglite.exec('create table items (n int primary key)');
  });
  beforeEach(() => pglite.exec('delete from items'));

  const add = (n, db = database.handle) => db.query('insert into items values ($1)', [n]);
  const inTransaction = (work) => job(() => database.run(work));
  const stored = async () => (await pglite.query('select n from items')).rows.map(({ n }) => n);

  it('keeps the rows of the transactions that succeed, out of several that overlap', async () => {
    const work = (n) => add(n).then(n % 2 === 0 ? fail : undefined);
    await Promise.allSettled([1, 2, 3, 4].map((n) => inTransaction(() => work(n))));
    expect(await stored()).to.have.members([1, 3]);
  });

  it('rejects after a failed statement that the work has caught', async () => {
    const error = await rejection(inTransaction(() => add(1).then(() => rejection(add(1)))));
    expect([error.code, await stored()]).to.eql(['25P02', []]);
  });

  it('refuses a statement from code that has outlived its transaction', async () => {
    const ended = gate();
    let late;
    await inTransaction(() => {
      const tx = database.get();
      late = codeOf(() => ended.then(() => add(1, tx)));
    });
    ended.open();
    expect([await late, await stored()]).to.eql(['ERR_TRANSACTION_ENDED', []]);
  });
});
