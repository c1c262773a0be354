import { expect } from 'chai';
import { itKeepsTheContract, job } from '../support/contract.mjs';
import { embedded, standIn } from '../support/drivers.mjs';
import { START_TIMEOUT_MS } from '../support/example.mjs';
import { isPending } from '../support/http.mjs';

describe('transactional(), on a stand-in driver,', () => {
  itKeepsTheContract(
    () => {
      const { database, rows } = standIn();
      return { database, insert: (handle, n) => handle.insert(n), stored: () => rows.toSorted() };
    },
    { isAdapter: false },
  );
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
  itKeepsTheContract(setUp, { isPooled: false, isAdapter: false });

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
