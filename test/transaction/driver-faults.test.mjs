import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { runInCtx, transactional } from 'koa-ambient';
import { fail, job } from '../support/contract.mjs';
import { standIn } from '../support/drivers.mjs';
import { createApp, gate, rejection } from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';

const lost = new Error('lost');

describe('a savepoint driver that does not await its work', () => {
  const start = (tx, work) => void work(tx);

  for (const [ending, savepoint] of Object.entries({
    'returns at once': start,
    'returns later': (tx, work) => sleep(5, start(tx, work)),
  })) {
    for (const [how, finish] of Object.entries({ 'is slow': gate, fails: fail })) {
      it(`has the transaction rolled back, if it ${ending} and the work ${how}`, async () => {
        const { database, rows } = standIn({ savepoint });
        const half = () => database.get().insert('half').then(finish);
        const error = await rejection(
          job(() => database.run(() => rejection(database.savepoint(half)))),
        );
        expect([error.code, rows]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', []]);
      });
    }
  }
});

describe("a driver's error that follows a failure of the work", () => {
  async function errorsWith(recover) {
    const { driver } = standIn();
    const begin = (...args) => driver.begin(...args).catch(recover);
    const { run } = transactional({ ...driver, begin });
    const app = createApp();
    return [await rejection(runInCtx({ app }, () => run(fail))), app.errors];
  }

  it("goes to the app's error event, such as that of a retry that cannot connect", async () => {
    expect(await errorsWith(() => Promise.reject(lost))).to.eql([boom, [lost]]);
  });

  it('is not reported if it only wraps the error of the work', async () => {
    const wrap = (cause) => Promise.reject(new Error('wrapped', { cause }));
    expect(await errorsWith(wrap)).to.eql([boom, []]);
  });
});

describe('null as the options of a nested run', () => {
  it('means no options', async () => {
    const { run } = standIn().database;
    for (const outer of [null, undefined, { serializable: true }]) {
      expect(await job(() => run(() => run(() => 'joined', null), outer))).to.equal('joined');
    }
  });
});
