import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { expect } from 'chai';
import { run } from './support/system.mjs';

const FEATURES = ['drivers', 'transaction', 'values', 'tenants', 'jobs', 'shutdown'];
const CORE = ['getters', 'http', 'request', 'context', 'headers'];

const sources = new Map(
  readdirSync('src', { recursive: true })
    .filter((path) => path.endsWith('.ts'))
    .map((path) => [path.replaceAll('\\', '/').slice(0, -3), readFileSync(`src/${path}`, 'utf8')]),
);
/** For each file, the files whose values it imports. */
const imports = new Map(
  Array.from(sources, ([file, source]) => {
    const matches = source.matchAll(/^(?:import|export) (?!type )(?:[^;']* from )?'(\.[^']*)';$/gm);
    return [file, Array.from(matches, ([, path]) => posix.join(file, '..', path))];
  }),
);
const isIn = (folders) => (file) => folders.includes(file.split('/')[0]);

describe('the imports of values in src', () => {
  it('never lead from the core to a feature', () => {
    // A loop over a set also visits the items that it adds.
    const reached = new Set([...imports.keys()].filter(isIn(CORE)));
    for (const file of reached) for (const target of imports.get(file)) reached.add(target);
    expect([...reached].filter(isIn(FEATURES))).to.eql([]);
  });

  it('never lead to drivers/ from outside it, so that the main entry loads no adapter', () => {
    const isDriver = isIn(['drivers']);
    const users = [...imports].filter(
      ([file, targets]) => !isDriver(file) && targets.some(isDriver),
    );
    expect(users).to.eql([]);
  });

  it('go in no circle', () => {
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
  it('is a feature or a part of the core, and has a folder of tests with the same name', () => {
    const folders = readdirSync('src').filter((name) => !name.endsWith('.ts'));
    expect(folders).to.have.members([...FEATURES, ...CORE]);
    expect(readdirSync('test')).to.include.members(folders);
  });

  it('keeps no state or key that a second load of the package would lack', () => {
    const ownState = /^(export )?const \w+.* = (new (Weak|Async|Abort)|Symbol\()/m;
    expect([...sources.keys()].filter((file) => ownState.test(sources.get(file)))).to.eql([]);
  });
});
