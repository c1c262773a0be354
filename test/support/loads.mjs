import { createRequire } from 'node:module';
import { dirname } from 'node:path';

const require = createRequire(import.meta.url);

/** Loads an entry of the package from new modules, as hot reload does. */
export function loadAgain(entry) {
  const folder = dirname(require.resolve('koa-ambient'));
  const loaded = Object.entries(require.cache).filter(([path]) => path.startsWith(folder));
  for (const [path] of loaded) delete require.cache[path];
  const exported = require(entry);
  Object.assign(require.cache, Object.fromEntries(loaded));
  return exported;
}
