// The oldest version of each ORM that its adapter accepts.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { itKeepsTheContract } from '../support/contract.mjs';
import { tables } from '../support/docs.mjs';
import { afterTest, beforeAll } from '../support/http.mjs';
import { itJoinsAsDocumented } from '../support/joining.mjs';
import { useOwnMariaDb } from '../support/mariadb.mjs';
import { useOwnPostgres } from '../support/postgres.mjs';
import { tempFolder } from '../support/system.mjs';
import {
  KYSELY_CURSOR,
  loadBlock,
  OLDEST,
  POSTGRES_BLOCKS,
  requireDriver,
} from './orms/blocks.mjs';
import { itTellsTheTruth } from './orms/faults.mjs';

const FEATURES = {
  pg: [],
  Knex: ['nesting', 'iteration'],
  Kysely: ['nesting', 'iteration'],
  Drizzle: ['nesting'],
  TypeORM: ['nesting', 'iteration'],
  Prisma: ['nesting'],
  MySQL: ['nesting', 'iteration'],
  SQLite: ['nesting', 'iteration'],
};

/** Runs the contract on a set-up. `query` sends a statement on another connection, and gives rows. */
function itWorks(name, query, options) {
  const setUp = {
    stored: async () => (await query('select n from items order by n')).map(({ n }) => n),
  };
  beforeAll(async () => {
    Object.assign(setUp, await loadBlock(name, name === 'Kysely' ? KYSELY_CURSOR : [], options));
  });
  beforeEach(() => query('delete from items'));
  itKeepsTheContract(() => ({ ...setUp, insert: setUp.orm.insert }), {
    isPooled: name !== 'SQLite',
    isAdapter: true,
  });
  itJoinsAsDocumented(() => setUp, FEATURES[name]);
}

describe('the oldest versions in the docs', () => {
  it('are those that are tested', () => {
    const { dependencies } = JSON.parse(readFileSync(join(OLDEST, 'package.json')));
    for (const [, adapter, version] of tables('docs/drivers.md')[0].slice(1)) {
      const name = /\w+/.exec(adapter)[0].toLowerCase().replace('drizzle', 'drizzle-orm');
      expect(dependencies[name], name).to.equal(`${version}.0`);
    }
  });
});

describe('on PostgreSQL,', () => {
  let admin;
  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query('create table items (n int primary key)');
  });
  const query = async (text) => (await admin.query(text)).rows;

  for (const name of POSTGRES_BLOCKS) {
    describe(`the oldest ${name}`, () => {
      itWorks(name, query, { packages: OLDEST });
    });
    describe(`the oldest ${name}, in a fault,`, () => {
      itTellsTheTruth(name, () => admin, { packages: OLDEST });
    });
  }
});

describe('the oldest Knex, on MariaDB,', () => {
  let admin;
  beforeAll(async () => {
    admin = await requireDriver('mysql2/promise').createConnection(await useOwnMariaDb());
    afterTest(() => admin.end());
    await admin.query('create table items (n int primary key)');
  });
  itWorks('MySQL', async (text) => (await admin.query(text))[0], { packages: OLDEST });
});

describe('the oldest Kysely, on SQLite,', () => {
  let admin;
  beforeAll(() => {
    process.env.SQLITE_FILE = join(tempFolder(), 'test.db');
    admin = requireDriver('better-sqlite3')(process.env.SQLITE_FILE);
    admin.exec('create table items (n int primary key)');
    afterTest(() => {
      admin.close();
      delete process.env.SQLITE_FILE;
    });
  });
  function query(text) {
    const statement = admin.prepare(text);
    return statement.reader ? statement.all() : statement.run();
  }
  itWorks('SQLite', query, { packages: OLDEST });
});
