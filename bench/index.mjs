import { createRequire } from 'node:module';
import { cpus } from 'node:os';

const DEFAULT_PARTS = ['getters', 'http', 'limits', 'transaction'];
// These run only when they are named. Counting instructions is slow and needs Valgrind. The adapters
// need PostgreSQL, MariaDB, and the ORMs that `npm run pretest:real` installs.
const PARTS = [...DEFAULT_PARTS, 'instructions', 'adapters'];
const [part, ...filters] = process.argv.slice(2);
if (part && !PARTS.includes(part)) throw new Error(`Name one of: ${PARTS.join(', ')}`);

const koa = createRequire(import.meta.url)('koa/package.json');
console.log(`Node ${process.version}, Koa ${koa.version}, ${cpus().length} × ${cpus()[0].model}`);

for (const name of part ? [part] : DEFAULT_PARTS) {
  const { default: bench } = await import(`./${name}.mjs`);
  await bench(...filters);
}
