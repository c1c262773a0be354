// Loads the subpaths in the arguments, and prints what each one exports to CommonJS and to ESM.
import { createRequire } from 'node:module';
import { sep } from 'node:path';

const require = createRequire(import.meta.url);
const driverFiles = () =>
  Object.keys(require.cache).filter((path) => path.includes(`${sep}dist${sep}drivers${sep}`));

require('koa-ambient');
await import('koa-ambient');
const loadedByRoot = driverFiles();

const exported = {};
for (const subpath of process.argv.slice(2)) {
  const required = require(subpath);
  const imported = await import(subpath);
  const names = Object.keys(required);
  exported[subpath] = {
    required: names.filter((name) => typeof required[name] === 'function'),
    imported: names.filter((name) => imported[name] === required[name]),
  };
}
console.log(JSON.stringify({ loadedByRoot, loadedBySubpaths: driverFiles(), exported }));
