import { expect } from 'chai';
import { codeOf, fail, job } from '../support/contract.mjs';
import { recipe } from '../support/docs.mjs';
import { afterTest, beforeAll, gate, rejection } from '../support/http.mjs';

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
