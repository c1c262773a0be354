// What every adapter promises beyond test/support/contract.mjs, on the newest and the oldest ORMs.
import { join } from 'node:path';
import { afterTest, beforeAll } from '../support/http.mjs';
import { useOwnMariaDb } from '../support/mariadb.mjs';
import { useOwnPostgres } from '../support/postgres.mjs';
import { tempFolder } from '../support/system.mjs';
import {
  EXPORT_DRIVER,
  KYSELY_CURSOR,
  loadBlock,
  OLDEST,
  POSTGRES_BLOCKS,
  requireDriver,
} from './orms/blocks.mjs';
import { itTellsTheTruthUnderConcurrency } from './contract/concurrency.mjs';
import { itJoinsOrRefuses } from './contract/joins-or-refuses.mjs';
import { itBehavesLikeTheOrm } from './contract/like-the-orm.mjs';
import { itHonoursOptions, itRetries } from './contract/options.mjs';

const CREATE_TABLE = 'create table items (n int primary key)';

/** `query` sends a statement on another connection, and gives rows. */
function describeAdapter(name, query) {
  for (const [age, packages] of Object.entries({ newest: undefined, oldest: OLDEST })) {
    describe(`the ${age} ${name}`, () => {
      const setUp = {
        name,
        query,
        stored: async () => (await query('select n from items order by n')).map(({ n }) => n),
      };
      beforeAll(async () => {
        const edits = [...EXPORT_DRIVER, ...(name === 'Kysely' ? KYSELY_CURSOR : [])];
        Object.assign(setUp, await loadBlock(name, edits, { packages }));
      });
      beforeEach(() => query('delete from items'));

      itBehavesLikeTheOrm(setUp);
      itTellsTheTruthUnderConcurrency(setUp);
      itJoinsOrRefuses(setUp);
      itHonoursOptions(setUp);
      if (name !== 'SQLite') itRetries(setUp);
    });
  }
}

describe('on PostgreSQL,', () => {
  let admin;
  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query(CREATE_TABLE);
    await admin.query("alter database postgres set deadlock_timeout = '50ms'");
  });
  for (const name of POSTGRES_BLOCKS) {
    describeAdapter(name, async (text) => (await admin.query(text)).rows);
  }
});

describe('on MariaDB,', () => {
  let admin;
  beforeAll(async () => {
    admin = await requireDriver('mysql2/promise').createConnection(await useOwnMariaDb());
    afterTest(() => admin.end());
    await admin.query(CREATE_TABLE);
  });
  describeAdapter('MySQL', async (text) => (await admin.query(text))[0]);
});

describe('on a file,', () => {
  let admin;
  beforeAll(() => {
    process.env.SQLITE_FILE = join(tempFolder(), 'test.db');
    admin = requireDriver('better-sqlite3')(process.env.SQLITE_FILE);
    admin.exec(CREATE_TABLE);
    afterTest(() => {
      admin.close();
      delete process.env.SQLITE_FILE;
    });
  });
  describeAdapter('SQLite', (text) => {
    const statement = admin.prepare(text);
    return statement.reader ? statement.all() : statement.run();
  });
});
