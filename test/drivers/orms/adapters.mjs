// How the tests speak to each set-up of docs/drivers.md. Each entry is given the set-up's exports,
// and `load`, which imports a package as the set-up does. `typedUse` is TypeScript that must compile,
// and `stream` and `nest` use the ORM's own API. `storeMember` keeps a member of a handle, and gives a
// function that inserts through it. `buildInsert` builds a statement, and gives a function that sends it.

const MANY_ROWS = `with recursive few (n) as (select 1 union all select n + 1 from few where n < 150)
  select a.n from few a, few b`;

const onPool = (pool) => ({
  limit(max) {
    pool.options.max = max;
  },
  pool,
  countOut: () => pool.totalCount - pool.idleCount + pool.waitingCount,
  close: () => pool.end(),
});

const onKnex = (knex) => ({
  limit: (max) => Object.assign(knex.client.pool, { min: 0, max }),
  countOut: () => knex.client.pool.numUsed() + knex.client.pool.numPendingAcquires(),
  close: () => knex.destroy(),
  serializable: { isolationLevel: 'serializable' },
  insert: (db, n) => db('items').insert({ n }),
  buildInsert: (db, n) => sendLater(db('items').insert({ n })),
  insertOnExport: (n) => knex('items').insert({ n }),
  insertBatch: (db, numbers) => db.batchInsert('items', toRows(numbers), 1),
  stream: (db) => db('items').orderBy('n').stream(),
  streamMany: (db) => db.raw(MANY_ROWS).stream(),
  storeMember:
    ({ insert }) =>
    async (n) =>
      insert({ n }).into('items'),
  nest: (db, work) => db.transaction(work),
  nestSerializable: (db, work) => db.transaction(work, { isolationLevel: 'serializable' }),
});

const onKysely = (kysely, { sql: kyselySql }) => ({
  rows: async (db, text) => (await kyselySql.raw(text).execute(db)).rows,
  insert: (db, n) => db.insertInto('items').values({ n }).execute(),
  buildInsert: (db, n) => executeLater(db.insertInto('items').values({ n })),
  insertOnExport: (n) => kysely.insertInto('items').values({ n }).execute(),
  typedUse: `const rows: { item: string }[] = await db.selectFrom('orders').select('item').execute();
    // @ts-expect-error no such table
    db.selectFrom('unknown');`,
  insertBatch: (db, numbers) => db.insertInto('items').values(toRows(numbers)).execute(),
  stream: (db) => db.selectFrom('items').selectAll().orderBy('n').stream(),
  streamMany: (db) =>
    db
      .selectFrom(kyselySql.raw(`(${MANY_ROWS})`).as('many'))
      .selectAll()
      .stream(),
  storeMember:
    ({ insertInto }) =>
    (n) =>
      insertInto('items').values({ n }).execute(),
  nest: (db, work) => db.transaction().execute(work),
  nestSerializable: (db, work) => db.transaction().setIsolationLevel('serializable').execute(work),
});

const sendLater = (thenable) => () => thenable;
const executeLater = (builder) => () => builder.execute();
const toRows = (numbers) => numbers.map((n) => ({ n }));

export const ADAPTERS = {
  pg: ({ pool }) => ({
    ...onPool(pool),
    serializable: { serializable: true },
    storeMember:
      ({ query }) =>
      (n) =>
        query('insert into items values ($1)', [n]),
    rows: async (db, text) => (await db.query(text)).rows,
    insert: (db, n) => db.query('insert into items values ($1)', [n]),
    insertOnExport: (n) => pool.query('insert into items values ($1)', [n]),
    insertBatch: (db, numbers) =>
      db.query({
        name: 'batch',
        text: 'insert into items select unnest($1::int[])',
        values: [numbers],
      }),
    typedUse: `const { rows } = await db.query<{ n: number }>('select n from items');
      const n: number = rows[0].n;
      // @ts-expect-error no such column
      rows[0].unknown;
      await database.get().query<{ n: number }>({ text: 'select $1', values: [1], name: 'one' });`,
  }),
  Knex: ({ knex }) => ({
    ...onKnex(knex),
    rows: async (db, text) => (await db.raw(text)).rows,
    typedUse: `const row: { n: number } | undefined = await db<{ n: number }>('items').first();`,
  }),
  Kysely: async ({ pool, kysely }, load) => ({
    ...onPool(pool),
    ...onKysely(kysely, await load('kysely')),
    serializable: { isolationLevel: 'serializable' },
  }),
  async Drizzle({ pool }, load) {
    const { pgTable, integer } = await load('drizzle-orm/pg-core');
    const drizzleItems = pgTable('items', { n: integer() });
    return {
      drizzleItems,
      storeMember:
        ({ insert }) =>
        async (n) =>
          insert(drizzleItems).values({ n }),
      ...onPool(pool),
      serializable: { isolationLevel: 'serializable' },
      rows: async (db, text) => (await db.execute(text)).rows,
      insert: (db, n) => db.insert(drizzleItems).values({ n }),
      insertOnExport: (n) => pool.query('insert into items values ($1)', [n]),
      buildInsert: (db, n) => executeLater(db.insert(drizzleItems).values({ n }).prepare('built')),
      insertBatch: (db, numbers) => db.insert(drizzleItems).values(toRows(numbers)),
      nest: (db, work) => db.transaction(work),
      nestSerializable: (db, work) => db.transaction(work, { isolationLevel: 'serializable' }),
    };
  },
  async TypeORM({ dataSource }, load) {
    const { EntitySchema } = await load('typeorm');
    const Item = new EntitySchema({
      name: 'items',
      columns: { n: { type: 'int', primary: true } },
    });
    dataSource.options.entities.push(Item);
    await dataSource.initialize();
    return {
      Item,
      storeMember:
        ({ insert }) =>
        (n) =>
          insert(Item, { n }),
      streamMany: (db) => db.queryRunner.stream(MANY_ROWS),
      ...onPool(dataSource.driver.master),
      close: () => dataSource.destroy(),
      serializable: { isolationLevel: 'SERIALIZABLE' },
      rows: (db, text) => db.query(text),
      insert: (db, n) => db.insert(Item, { n }),
      typedUse: `const manager: typeof setUp.dataSource.manager = db;`,
      // A select, and then an insert.
      insertInSteps: (db, n) => db.save(Item, { n }),
      buildInsert: (db, n) =>
        executeLater(db.createQueryBuilder().insert().into(Item).values({ n })),
      insertOnExport: (n) => dataSource.getRepository(Item).save({ n }),
      insertBatch: (db, numbers) => db.getRepository(Item).save(toRows(numbers), { chunk: 1 }),
      stream: (db) => db.createQueryBuilder(Item, 'item').select('n').orderBy('n').stream(),
      nest: (db, work) => db.transaction(work),
      nestSerializable: (db, work) => db.transaction('SERIALIZABLE', work),
    };
  },
  Prisma: ({ pool, prisma }) => ({
    ...onPool(pool),
    serializable: { isolationLevel: 'Serializable' },
    storeMember:
      ({ items }) =>
      async (n) =>
        items.create({ data: { n } }),
    rows: (db, text) => db.$queryRawUnsafe(text),
    insert: (db, n) => db.items.create({ data: { n } }),
    // An empty update keeps Prisma from making one statement of it.
    insertInSteps: (db, n) => db.items.upsert({ where: { n }, create: { n }, update: {} }),
    buildInsert: (db, n) => sendLater(db.items.create({ data: { n } })),
    insertOnExport: (n) => prisma.items.create({ data: { n } }),
    // Prisma batches these across requests.
    findOne: (db) => db.items.findUnique({ where: { n: 1 } }),
    insertBatch: (db, numbers) =>
      db.$transaction(numbers.map((n) => db.items.create({ data: { n } }))),
    nest: (db, work) => db.$transaction(work),
    nestSerializable: (db, work) => db.$transaction(work, { isolationLevel: 'Serializable' }),
    typedUse: `const [item, count] = await db.$transaction([db.items.create({ data: { n: 1 } }), db.items.count()]);
      const sum: number = item.n + count;`,
  }),
  MySQL: ({ knex }) => ({
    ...onKnex(knex),
    rows: async (db, text) => (await db.raw(text))[0],
  }),
  SQLite: async ({ kysely }, load) => ({
    ...onKysely(kysely, await load('kysely')),
    close: () => kysely.destroy(),
  }),
};
