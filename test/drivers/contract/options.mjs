// The options of `run`. `setUp` has the `name` of a set-up, its `driver` and `orm`, `stored()`, and
// `query()` for another connection.
import { scheduler } from 'node:timers/promises';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { drain, perRequest, runInCtx, transactional, waitUntil } from 'koa-ambient';
import { codeOf, fail } from '../../support/contract.mjs';
import { gate, rejection, replace, send, serveWith } from '../../support/http.mjs';

const SERIALIZABLE = [
  { isolationLevel: 'serializable' },
  { isolationLevel: 'SERIALIZABLE' },
  { isolationLevel: 'Serializable' },
  { serializable: true },
];

export function itHonoursOptions(setUp) {
  const { name, stored, query } = setUp;
  let orm, run, savepoint, db;
  beforeEach(() => {
    ({ orm } = setUp);
    ({ run, savepoint, handle: db } = transactional(setUp.driver));
  });

  it('refuses an option that it cannot honour, before the work starts', async () => {
    for (const [options, named] of [
      [{ isolation: 'serializable' }, 'isolation'],
      [{ isolationLevel: 'serialisable' }, 'serialisable'],
      [{ readonly: true }, 'readonly'],
      [{ readOnly: 'false' }, 'readOnly'],
      [{ accessMode: 'read' }, 'accessMode'],
      [{ timeout: '5' }, 'timeout'],
      [{ deferrable: 1 }, 'deferrable'],
      ...['3', -1, 1.5, NaN].map((retries) => [{ retries }, 'retries']),
      [{ serializable: true, isolationLevel: 'read committed' }, 'contradicts'],
      [{ serializable: false, isolationLevel: 'serializable' }, 'contradicts'],
      [{ readOnly: true, accessMode: 'read write' }, 'contradicts'],
      [{ readOnly: false, accessMode: 'read only' }, 'contradicts'],
      ['serializable', 'Pass an object'],
    ]) {
      for (const start of [() => run(fail, options), () => run(() => run(fail, options))]) {
        const error = await rejection(start());
        expect(error).to.be.instanceOf(TypeError);
        expect(error.message).to.include(named);
      }
    }
  });

  it('refuses options for a savepoint', async () => {
    const start = () => savepoint(fail, { readOnly: true });
    for (const call of [start, () => run(start)]) {
      expect(await rejection(call())).to.be.instanceOf(TypeError);
    }
  });

  it('lets a wrapper of begin take an option of its own, also in a nested run', async () => {
    const seen = [];
    function begin(root, work, { role, ...options }) {
      seen.push(role);
      return setUp.driver.begin(root, work, options);
    }
    const wrapped = transactional({ ...setUp.driver, begin });
    await wrapped.run(() => wrapped.run(() => {}, { role: 'app' }), { role: 'app' });
    expect(seen).to.eql(['app']);
  });

  it('lets a nested run join if its options mean the same, whatever its retries', async () => {
    const nest = (outer, inner) => run(() => run(() => 'joined', inner), outer);
    for (const pair of [
      ...SERIALIZABLE.map((inner) => [{ serializable: true }, { ...inner, retries: 2 }]),
      [{ readOnly: true }, { accessMode: 'read only' }],
      [{ serializable: true }, { retries: 1 }],
      [undefined, { readOnly: false, serializable: false }],
    ]) {
      expect(await nest(...pair)).to.equal('joined');
    }
    for (const pair of [
      [undefined, { serializable: true }],
      [{ serializable: true }, { isolationLevel: 'ReadCommitted' }],
      [{ readOnly: true }, { readOnly: false }],
    ]) {
      expect(await codeOf(() => nest(...pair))).to.equal('ERR_TRANSACTION_OPTIONS');
    }
  });

  it('refuses a write under readOnly or accessMode, in that transaction only', async () => {
    for (const options of [{ readOnly: true }, { accessMode: 'read only', serializable: true }]) {
      expect(await run(() => orm.rows(db, 'select n from items'), options)).to.eql([]);
      const error = await rejection(run(() => orm.insert(db, 1), options));
      expect(`${error.message} ${error.cause?.message}`).to.match(/read.?only/i);
    }
    await run(() => orm.insert(db, 2));
    await run(() => orm.insert(db, 3), { readOnly: false });
    await run(() => orm.insert(db, 4), { accessMode: 'read write' });
    expect(await stored()).to.eql([2, 3, 4]);
  });

  if (name === 'SQLite') return;

  if (name !== 'MySQL') {
    it('writes under readOnly: false where the default is read-only', async () => {
      const setDefault = (mode) => orm.rows(db, `set default_transaction_read_only = ${mode}`);
      // Ten statements at once reach every connection of the pool.
      const everywhere = (mode) => Promise.all(Array.from({ length: 10 }, () => setDefault(mode)));
      await everywhere('on');
      await run(() => orm.insert(db, 1), { readOnly: false }).finally(() => everywhere('off'));
      expect(await stored()).to.eql([1]);
    });
  }

  it('takes the isolation level in the spelling of any ORM', async () => {
    async function seesOtherCommit() {
      const before = await orm.rows(db, 'select n from items');
      await query(`insert into items values (${before.length})`);
      return (await orm.rows(db, 'select n from items')).length > before.length;
    }
    for (const isolationLevel of ['repeatable read', 'REPEATABLE READ', 'RepeatableRead']) {
      expect(await run(seesOtherCommit, { isolationLevel })).to.equal(false);
    }
    for (const isolationLevel of ['read committed', 'READ COMMITTED', 'ReadCommitted']) {
      expect(await run(seesOtherCommit, { isolationLevel })).to.equal(true);
    }

    async function isSerializable() {
      if (name !== 'MySQL') {
        const [{ level }] = await orm.rows(
          db,
          "select current_setting('transaction_isolation') as level",
        );
        return level === 'serializable';
      }
      // Only at this level does a plain select lock its rows.
      await orm.rows(db, 'select n from items');
      return query('select n from items for update nowait').then(
        () => false,
        () => true,
      );
    }
    for (const options of SERIALIZABLE) expect(await run(isSerializable, options)).to.equal(true);
    expect(await run(isSerializable, { serializable: false })).to.equal(false);
  });
}

export function itRetries(setUp) {
  const { name, stored, query } = setUp;
  let orm, run, savepoint, afterCommit, db;
  beforeEach(() => {
    ({ orm } = setUp);
    ({ run, savepoint, afterCommit, handle: db } = transactional(setUp.driver));
  });

  const execute = (text) => orm.rows(db, text);

  it('lets ten writers each add 1 four times, and runs afterCommit once for each', async () => {
    await query('insert into items values (0)');
    let [attempts, mails] = [0, 0];
    async function addOne() {
      attempts++;
      afterCommit(() => mails++);
      const [{ n }] = await execute('select n from items');
      await execute(`update items set n = ${n + 1}`);
    }
    async function write() {
      for (let count = 0; count < 4; count++) {
        await run(addOne, { isolationLevel: 'serializable', retries: 10 });
      }
    }
    await Promise.all(Array.from({ length: 10 }, write));
    expect([await stored(), mails]).to.eql([[40], 40]);
    expect(attempts).to.be.above(40);
  });

  for (const [how, call] of Object.entries({
    'is thrown': (fn) => fn(),
    'is caught': (fn) => fn().catch(() => {}),
    'ends a nested run': (fn) => run(fn, { retries: 5 }).catch(() => {}),
    'ends a savepoint': (fn) => savepoint(fn),
    'is caught around a savepoint': (fn) => savepoint(fn).catch(() => {}),
    'is replaced by another': (fn) => fn().catch(fail),
  })) {
    it(`retries a deadlock whose error ${how}`, async () => {
      const inserted = [gate(), gate()];
      let attempts = 0;
      // Each waits for the row that the other has inserted. The winner removes both.
      async function work(own) {
        attempts++;
        await orm.insert(db, own);
        inserted[own].open();
        await inserted[1 - own];
        await call(async () => {
          await orm.insert(db, 1 - own);
          await execute('delete from items where n < 2');
        });
        await orm.insert(db, own + 10).then(undefined, () => {});
      }
      await Promise.all([0, 1].map((own) => run(() => work(own), { retries: 10 })));
      expect(await stored()).to.eql([10, 11]);
      expect(attempts).to.be.above(2);
    });
  }

  if (name === 'MySQL') return;

  it('reads a perRequest value again for a retry, and so loses no update', async () => {
    await query('insert into items values (0)');
    const balance = perRequest(async () => (await execute('select n from items'))[0].n);
    let attempts = 0;
    async function addOne() {
      const before = await balance.get();
      attempts++;
      if (attempts === 1) await query('update items set n = n + 10');
      await execute(`update items set n = ${before + 1}`);
    }
    await runInCtx({}, () => run(addOne, { serializable: true, retries: 1 }));
    expect([attempts, await stored()]).to.eql([2, [11]]);
  });

  const raise = (code) => execute(`do $$ begin raise sqlstate '${code}'; end $$`);

  for (const [where, failAndGoOn] of Object.entries({
    'after it': (conflict) => rejection(conflict()).then(() => orm.insert(db, 1)),
    'beside its savepoint': async (conflict) => {
      const [failed, refused] = [gate(), gate()];
      const waitForRefusal = () => refused;
      const part = savepoint(() => conflict().finally(failed.open).finally(waitForRefusal));
      await failed;
      const beside = Promise.resolve(orm.insert(db, 1)).finally(refused.open);
      await Promise.all([beside, part]);
    },
  })) {
    it(`retries a conflict, and no other error, for which a statement ${where} is refused`, async () => {
      const attempts = { 40001: 0, 23505: 0 };
      for (const code of Object.keys(attempts)) {
        async function work() {
          attempts[code]++;
          await failAndGoOn(async () => await raise(code));
        }
        const error = await rejection(run(work, { retries: 1 }));
        // Prisma copies the code and the message of pg's error, but not its cause.
        expect(inspect(error, { depth: 9 }))
          .to.include('25P02')
          .and.include(name === 'Prisma' ? 'aborted' : code);
      }
      expect(attempts).to.eql({ 40001: 2, 23505: 1 });
    });
  }

  it('rejects if the last attempt catches a conflict around a savepoint', async () => {
    const work = () => rejection(savepoint(() => raise('40001'))).then(() => orm.insert(db, 1));
    const { code, cause } = await rejection(run(work, { retries: 1 }));
    expect([code, cause.code, await stored()]).to.eql(['ERR_TRANSACTION_ROLLED_BACK', '40001', []]);
  });

  it('retries unless the attempt has read the request or sent headers', async () => {
    const attempts = {};
    const uses = {
      '/reads': ({ req }) => req.toArray(),
      '/listens': ({ req }) => req.on('data', () => {}),
      '/sends': ({ res }) => res.flushHeaders(),
      '/read-before': () => {},
      '/background': () => answered,
    };
    const answered = gate();
    const server = await serveWith(async (ctx) => {
      async function work() {
        attempts[ctx.path] = (attempts[ctx.path] ?? 0) + 1;
        await uses[ctx.path](ctx);
        await raise('40001');
      }
      if (ctx.path === '/read-before' || ctx.path === '/background') await ctx.req.toArray();
      const settled = rejection(run(work, { retries: 1 }));
      if (ctx.path === '/background') waitUntil(settled);
      else await settled;
    });
    for (const path of Object.keys(uses)) await send(server, { path, method: 'POST', body: 'a' });
    answered.open();
    await drain({ app: server.app });
    expect(Object.values(attempts)).to.eql([1, 1, 1, 2, 2]);
  });

  it('retries a conflict that only the commit reports', async () => {
    const [bothWritten, firstDone] = [gate(), gate()];
    const read = [gate(), gate()];
    let [attempts, writes] = [0, 0];
    async function work(own) {
      attempts++;
      const { length } = await execute('select n from items');
      read[own].open();
      await read[1 - own];
      await orm.insert(db, own * 10 + length);
      writes++;
      if (writes === 2) bothWritten.open();
      await (own === 0 ? bothWritten : firstDone);
    }
    const start = (own) => run(() => work(own), { serializable: true, retries: 1 });
    await Promise.all([start(0).then(firstDone.open), start(1)]);
    expect([attempts, await stored()]).to.eql([3, [0, 11]]);
  });

  it('pauses for a random, growing time with no connection, and then gives up', async () => {
    const [pauses, borrowed] = [[], []];
    replace(scheduler, 'wait', async (ms) => {
      pauses.push(ms);
      borrowed.push(orm.countOut());
    });
    await rejection(run(() => raise('40001'), { retries: 5 }));
    expect(borrowed).to.eql([0, 0, 0, 0, 0]);
    expect(pauses).to.eql(pauses.toSorted((a, b) => a - b));
    expect(pauses[4]).to.be.above(pauses[0] * 7);
    await rejection(run(() => raise('40P01'), { retries: 1 }));
    expect(pauses).to.have.length(6);
    expect(pauses[5]).to.not.equal(pauses[0]);
  });

  it('retries no other error, and nothing without the option on the outermost run', async () => {
    const circular = new Error('circular');
    circular.cause = circular;
    const inDoubt = { code: 'ERR_TRANSACTION_IN_DOUBT', cause: { code: '40001' } };
    for (const [work, options = { retries: 3 }] of [
      [fail],
      [() => Promise.reject(circular)],
      [() => Promise.reject(undefined)],
      [() => Promise.reject(inDoubt)],
      [() => raise('23505')],
      [() => Promise.reject(Object.assign(new Error('From elsewhere'), { code: '40001' }))],
      [() => raise('40001'), { retries: 0 }],
      [() => run(() => raise('40001'), { retries: 3 }), null],
    ]) {
      let attempts = 0;
      function countAndWork() {
        attempts++;
        return work();
      }
      await rejection(run(countAndWork, options));
      expect(attempts).to.equal(1);
    }
  });
}
