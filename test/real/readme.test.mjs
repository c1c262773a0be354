import { expect } from 'chai';
import { runInCtx } from 'koa-ambient';
import { recipe } from '../support/docs.mjs';
import { rejection } from '../support/http.mjs';
import { endAfterTest, useOwnPostgres } from '../support/postgres.mjs';

describe("the README's transaction", () => {
  it('keeps an order only together with its change to the stock', async () => {
    const admin = await useOwnPostgres();
    await admin.query(`create table orders (item text);
      create table stock (item text, count int check (count >= 0));
      insert into stock values ('tea', 1)`);
    const { placeOrder, pool } = await recipe('orders');
    endAfterTest(pool);

    await runInCtx({}, () => placeOrder('tea'));
    expect(await rejection(runInCtx({}, () => placeOrder('tea')))).to.include({ code: '23514' });
    expect((await admin.query('select * from orders')).rows).to.eql([{ item: 'tea' }]);
  }).timeout(60_000);
});
