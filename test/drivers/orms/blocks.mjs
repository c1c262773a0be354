// Pastes a set-up of docs/drivers.md into a project that has the ORMs installed.
import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { compile, DATABASES, recipe, transpile, userProject } from '../../support/docs.mjs';
import { afterTest } from '../../support/http.mjs';
import { run } from '../../support/system.mjs';
import { ADAPTERS } from './adapters.mjs';

const NEWEST = import.meta.dirname;
/** Has the oldest version of each ORM. Any other package is found in the folder above it. */
export const OLDEST = join(NEWEST, 'oldest');

export const MYSQL_BLOCK = 'MySQL';
export const SQLITE_BLOCK = 'SQLite';
export const POSTGRES_BLOCKS = DATABASES.map(({ heading }) => heading).filter(
  (name) => name !== MYSQL_BLOCK && name !== SQLITE_BLOCK,
);

/** The edits that let Kysely's set-up stream. */
export const KYSELY_CURSOR = [
  ['type Tables', "import Cursor from 'pg-cursor';\ntype Tables"],
  ['PostgresDialect({ pool })', 'PostgresDialect({ pool, cursor: Cursor })'],
];

/** The edits that make a set-up export the result of its adapter as `driver`. */
export const EXPORT_DRIVER = [
  ['export const database = transactional(', 'export const driver = ('],
  ['export const db', 'export const database = transactional(driver);\nexport const db'],
];

/** Loads a package that is installed beside the ORMs. */
export const requireDriver = createRequire(import.meta.url);

/** The generated files of Prisma's client, by the folder that has Prisma installed. */
const prismaClients = new Map();

/**
 * Imports the set-up under a heading, and closes its connections after the test. `edits` are the
 * changes that a user would make, as pairs of old and new text.
 */
export async function loadBlock(name, edits = [], { packages = NEWEST, code = codeOf(name) } = {}) {
  for (const [before, after] of edits) {
    expect(code.split(before), before).to.have.length(2);
    code = code.replace(before, () => after);
  }

  const folder = userProject('module', packages);
  if (name === 'Prisma') addPrismaClient(folder, packages);
  writeFileSync(join(folder, 'database.ts'), code);
  writeFileSync(join(folder, 'database.js'), transpile(adaptToOldest(code, name, packages)));
  writeFileSync(join(folder, 'load.js'), 'export const load = (id) => import(id);');
  const block = await recipe('database', {}, folder);
  const { load } = await recipe('load', {}, folder);
  const orm = await ADAPTERS[name](block, load);
  afterTest(orm.close);
  return { ...block, folder, orm, load };
}

function codeOf(name) {
  return DATABASES.find(({ heading }) => heading === name).code;
}

/** The oldest Drizzle takes no `client`, and Prisma needs the newer pg that it depends on. */
function adaptToOldest(code, name, packages) {
  if (packages !== OLDEST) return code;
  if (name !== 'Prisma') return code.replace('drizzle({ client: pool })', 'drizzle(pool)');
  const from = join(packages, 'node_modules/@prisma/adapter-pg/x.js');
  return code.replace("from 'pg'", `from ${JSON.stringify(createRequire(from).resolve('pg'))}`);
}

/**
 * Compiles a loaded set-up with code that uses it, both as ESM and as CommonJS, and gives what the
 * compiler has to say.
 */
export function compileUse(folder, { serializable, typedUse = '' }) {
  const optionsUse = `database.run(() => 1, ${JSON.stringify(serializable)});
    // @ts-expect-error no such option
    database.run(() => 1, { unknown: true });`;
  const use = `import * as setUp from './database.js';
    export const { database, db } = setUp;
    export const result: Promise<number> = database.run(() => 1);
    // @ts-expect-error no such member
    database.get().unknown;
    // @ts-expect-error no such member
    db.unknown;
    ${serializable ? optionsUse : ''}
    export async function use() {
      ${typedUse}
    }`;
  const setUp = readFileSync(join(folder, 'database.ts'), 'utf8');
  writeFileSync(join(folder, 'use.ts'), use);
  writeFileSync(join(folder, 'use-common.cts'), use.replace('database.js', 'common.cjs'));
  writeFileSync(join(folder, 'common.cts'), setUp);
  return compile(folder, { module: 'nodenext', skipLibCheck: true, declaration: true });
}

function addPrismaClient(folder, packages) {
  if (!prismaClients.has(packages)) prismaClients.set(packages, generateClient(folder, packages));
  for (const [name, code] of prismaClients.get(packages)) {
    const path = join(folder, 'generated', name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, code);
    writeFileSync(path.replace(/ts$/, 'js'), transpile(code));
  }
}

function generateClient(folder, packages) {
  cpSync(join(NEWEST, 'schema.prisma'), join(folder, 'schema.prisma'));
  // Naming any file as the schema engine spares its download, and `generate` does not run it.
  const env = {
    ...process.env,
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    CHECKPOINT_DISABLE: 1,
  };
  run(join(packages, 'node_modules/.bin/prisma'), ['generate'], { cwd: folder, env });
  return readdirSync(join(folder, 'generated'), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => [name, readFileSync(join(folder, 'generated', name), 'utf8')]);
}
