import { setImmediate as tick } from 'node:timers/promises';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { currentCtx, transactional } from 'koa-ambient';
import { codeOf, job } from '../support/contract.mjs';
import { standIn } from '../support/drivers.mjs';
import { gate, send, serveWith } from '../support/http.mjs';

/** A database whose handles are `create('root')` and `create('tx')`. */
function databaseOf(create) {
  const root = create('root');
  const { handle, run } = transactional({
    root: () => root,
    begin: (_, work) => work(create('tx')),
  });
  /** The results of `use` outside and inside a transaction. */
  const bothWays = async (use) => [use(), await job(() => run(use))];
  return { handle, root, bothWays };
}

class Client {
  #name;
  constructor(name) {
    this.#name = name;
  }
  get name() {
    return this.#name;
  }
  query(...args) {
    return [this.#name, ...args].join(' ');
  }
}
const createClient = (name) => new Client(name);

describe('database.handle', () => {
  it('is created without a call of root() or key()', () => {
    const calls = [];
    const { handle } = transactional({
      root: () => ({ count: calls.push('root') }),
      key: () => calls.push('key'),
      begin() {},
    });
    expect(calls).to.eql([]);
    expect([handle.count, handle.count]).to.eql([1, 2]);
  });

  it('forwards methods and getters, also those that use private fields', async () => {
    const { handle, bothWays } = databaseOf(createClient);
    expect(await bothWays(() => handle.query(1, 2))).to.eql(['root 1 2', 'tx 1 2']);
    expect(await bothWays(() => handle.name)).to.eql(['root', 'tx']);
  });

  it("can be called, as Knex's handles can", async () => {
    const create = (name) => Object.assign((table) => `${name} ${table}`, { raw: () => name });
    const { handle, bothWays } = databaseOf(create);
    expect(await bothWays(() => handle('items'))).to.eql(['root items', 'tx items']);
    expect(await bothWays(() => handle.raw())).to.eql(['root', 'tx']);
  });

  it('has methods that follow the transaction when they are destructured or bound', async () => {
    const { handle, bothWays } = databaseOf(createClient);
    const { query } = handle;
    expect(query).to.equal(handle.query);
    expect(await bothWays(() => query(1))).to.eql(['root 1', 'tx 1']);
    expect(await bothWays(query.bind(handle, 2))).to.eql(['root 2', 'tx 2']);
  });

  it("has groups of methods that follow it too, such as Prisma's and Drizzle's", async () => {
    const create = (name) => ({ user: { find: () => name }, query: { users: new Client(name) } });
    const { handle, bothWays } = databaseOf(create);
    const { user } = handle;
    const { users } = handle.query;
    expect(await bothWays(() => user.find())).to.eql(['root', 'tx']);
    expect(await bothWays(() => users.query())).to.eql(['root', 'tx']);
  });

  it("returns any other object as it is, since it may hold state as Knex's schema does", () => {
    const { handle, root } = databaseOf((name) => ({ schema: new Client(name), list: [] }));
    expect(handle.schema).to.equal(root.schema);
    expect(handle.list).to.equal(root.list);
  });

  it('forwards writes and reflection', () => {
    const { handle, root } = databaseOf(createClient);
    handle.first = 1;
    Object.defineProperty(handle, 'second', { value: 2, enumerable: true, configurable: true });
    expect({ ...root }).to.eql({ first: 1, second: 2 });
    delete handle.first;
    expect({ ...handle }).to.eql({ second: 2 });
    expect(['query' in handle, 'first' in handle]).to.eql([true, false]);
    expect([handle instanceof Client, handle.constructor]).to.eql([true, Client]);
  });

  it('can be logged and returned from an async function where root() throws', async () => {
    const { handle } = transactional({ root: () => currentCtx().state.db, begin() {} });
    expect(inspect(handle)).to.include('handle');
    expect(JSON.stringify({ handle })).to.equal('{}');
    expect((await (async () => handle)()) === handle).to.equal(true);
    expect(await codeOf(() => handle.query)).to.equal('ERR_NO_CTX');
  });

  it('throws the errors of get(), also through a destructured method', async () => {
    const { database, rows } = standIn();
    const { insert } = database.handle;
    const ended = gate();
    let late;
    async function work() {
      late = codeOf(() => ended.then(() => insert('late')));
      const savepoint = database.savepoint(tick);
      expect(await codeOf(() => insert('beside'))).to.equal('ERR_TRANSACTION_BUSY');
      await savepoint;
    }
    await job(() => database.run(work));
    ended.open();
    expect([await late, rows]).to.eql(['ERR_TRANSACTION_ENDED', []]);
  });

  it('follows each of 100 requests whose transactions are all open at once', async () => {
    const { database, rows } = standIn();
    const db = database.handle;
    const { insert } = db;
    const ids = Array.from({ length: 100 }, (_, index) => index);
    const allOpen = gate();
    let open = 0;
    const server = await serveWith((ctx) =>
      database.run(async () => {
        const id = Number(ctx.query.id);
        await db.insert(id);
        open++;
        if (open === ids.length) allOpen.open();
        await allOpen;
        await insert(id);
        ctx.assert(id % 2 === 0, 422);
        ctx.body = db.rows;
      }),
    );
    const responses = await Promise.all(ids.map((id) => send(server, { path: `/?id=${id}` })));
    const kept = ids.filter((id) => id % 2 === 0);
    expect(kept.map((id) => responses[id].text)).to.eql(kept.map((id) => `[${id},${id}]`));
    expect(rows.toSorted((a, b) => a - b)).to.eql(kept.flatMap((id) => [id, id]));
  });
});
