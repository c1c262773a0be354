import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeBlocks, DATABASES, recipe, transpile } from './docs.mjs';
import { endAfterTest } from './postgres.mjs';

/** The code of the block under a heading of the guide to transactions. */
export function guideBlock(heading, language = 'ts') {
  return codeBlocks('docs/transactions.md').find(
    (block) => block.heading === heading && block.language === language,
  ).code;
}

/** Imports a `database.ts` for pg into a project. The default is the set-up of docs/drivers.md. */
export async function loadPgBlock(folder, code = DATABASES[0].code) {
  writeFileSync(join(folder, 'database.ts'), code);
  writeFileSync(join(folder, 'database.js'), transpile(code));
  const block = await recipe('database', {}, folder);
  for (const pool of Object.values(block.pools ?? [block.pool])) endAfterTest(pool);
  return { ...block, query: (...args) => block.db.query(...args) };
}
