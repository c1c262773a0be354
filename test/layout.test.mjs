import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { expect } from 'chai';
import { run } from './support/system.mjs';

const LAYERS = [
  'drivers',
  'request',
  'transaction',
  'exchange',
  'listeners',
  'values',
  'lifetime',
  'context',
  'record',
  'headers',
];
/** Objects of other copies of the package enter here, so these files may import `compat/`. */
const COMPAT_USERS = ['context/find-record', 'context/storage', 'exchange/patch-http', 'extend'];
const SHARED = ['app-types', 'errors', 'find-property'];

const imports = new Map(
  readdirSync('src', { recursive: true })
    .filter((path) => path.endsWith('.ts'))
    .map((path) => path.replaceAll('\\', '/').slice(0, -3))
    .map((file) => {
      const paths = readFileSync(`src/${file}.ts`, 'utf8').match(/(?<=(?:from|import) ')\.[^']*/g);
      return [file, (paths ?? []).map((path) => posix.join(file, '..', path))];
    }),
);
const layerOf = (file) =>
  SHARED.includes(file) ? LAYERS.length : LAYERS.indexOf(file.split('/')[0]);
const isCompat = (file) => file.startsWith('compat/');

describe('the imports in src', () => {
  it(`point down: from the top level to ${LAYERS.join(', ')}`, () => {
    for (const [file, targets] of imports) {
      const upward = targets.filter((it) => !isCompat(it) && layerOf(it) < layerOf(file));
      expect(upward, file).to.eql([]);
    }
  });

  it('never lead to drivers/ from outside it, so that the main entry loads no adapter', () => {
    const isDriver = (file) => file.startsWith('drivers/');
    const users = [...imports].filter(
      ([file, targets]) => !isDriver(file) && targets.some(isDriver),
    );
    expect(users).to.eql([]);
  });

  it('go in no circle, not even of types', () => {
    const checked = new Set();
    const follow = (file, trail) => {
      expect(trail, file).to.not.include(file);
      if (checked.has(file)) return;
      for (const target of imports.get(file)) follow(target, [...trail, file]);
      checked.add(file);
    };
    for (const file of imports.keys()) follow(file, []);
  });
});

describe('a new process', () => {
  function filesLoadedBy(...entries) {
    const script = `${JSON.stringify(entries)}.forEach((entry) => require(entry));
      Object.keys(require.cache).join('\\n')`;
    return run(process.execPath, ['-p', script]).replaceAll('\\', '/');
  }

  it('loads no adapter with the main entry', () => {
    expect(filesLoadedBy('koa-ambient'))
      .to.include('dist/index.js')
      .and.not.include('dist/drivers');
  });

  it('loads no ORM with the adapters', () => {
    const adapters = ['pg', 'knex', 'kysely', 'drizzle', 'typeorm', 'prisma'];
    const files = filesLoadedBy(...adapters.map((name) => `koa-ambient/${name}`));
    expect(files).to.include('dist/drivers/prisma.js');
    expect(files).to.not.match(new RegExp(`node_modules/@?(${adapters.join('|')})`));
  });
});

describe('a folder of src', () => {
  it('has a folder of tests with the same name', () => {
    expect(readdirSync('test')).to.include.members(LAYERS);
  });

  it('has at most 12 files', () => {
    const folders = [...imports.keys()].map((file) => posix.dirname(file));
    for (const folder of new Set(folders)) {
      expect(folders.filter((it) => it === folder).length, folder).to.be.at.most(12);
    }
  });
});
