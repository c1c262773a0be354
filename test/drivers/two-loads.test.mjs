import { expect } from 'chai';
import { transactional } from 'koa-ambient';
import { pgDriver } from 'koa-ambient/pg';
import pg from 'pg';
import { afterTest, rejection } from '../support/http.mjs';
import { loadAgain } from '../support/loads.mjs';
import { useOwnPostgres } from '../support/postgres.mjs';

describe('an adapter from a second load of the package', () => {
  it('commits and rolls back, on a pool that is prepared only once', async () => {
    const admin = await useOwnPostgres();
    await admin.query('create table items (n int)');
    const pool = new pg.Pool();
    afterTest(() => pool.end());
    pgDriver(pool);
    const { connect } = pool;

    const { handle, run, savepoint } = transactional(loadAgain('koa-ambient/pg').pgDriver(pool));
    const add = (n) => handle.query('insert into items values ($1)', [n]);
    const addAndFail = (n) => add(n).then(() => Promise.reject(new Error('undo')));
    await run(() => add(1).then(() => rejection(savepoint(() => addAndFail(2)))));
    await rejection(run(() => addAndFail(3)));

    expect((await admin.query('select n from items')).rows).to.eql([{ n: 1 }]);
    expect(pool.connect).to.equal(connect);
  });
});
