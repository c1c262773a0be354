import {
  copyFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import * as library from 'koa-ambient';
import { codeBlocks } from '../support/docs.mjs';
import { createConsumer, pack } from '../support/package.mjs';
import { run, tempFolder } from '../support/system.mjs';

const NAMES =
  'currentCtx detach drain extend onEnd perRequest perTenant pushState runInCtx safeFilename shutdownSignal stopOnSignal transactional tryCurrentCtx waitUntil withState'.split(
    ' ',
  );

const ADAPTERS = Object.keys(JSON.parse(readFileSync('package.json', 'utf8')).exports)
  .filter((key) => key !== '.' && key !== './package.json')
  .map((key) => key.slice('./'.length))
  .map((name) => ({ name, subpath: `koa-ambient/${name}`, driver: `${name}Driver` }));

/** Each of these is older than the oldest version that its adapter accepts. */
const OLD_ORMS = {
  pg: '8.7.3',
  knex: '0.95.15',
  kysely: '0.23.5',
  'drizzle-orm': '0.28.6',
  typeorm: '0.2.45',
  '@prisma/client': '4.16.2',
};

const RUNTIMES = [
  ['@oven/bun-linux-x64@1.3', 'bin/bun'],
  ['@oven/bun-linux-x64@1.5', 'bin/bun'],
  ['@deno/linux-x64-glibc@2.9', 'deno', 'run', '--allow-all'],
];

function expectSubpathsToLoad(cwd) {
  const subpaths = ADAPTERS.map(({ subpath }) => subpath);
  const { loadedByRoot, loadedBySubpaths, exported } = JSON.parse(
    run(process.execPath, ['subpaths.mjs', ...subpaths], { cwd }),
  );
  expect(loadedByRoot).to.eql([]);
  // This shows that the consumer would have noticed an adapter in the list above.
  expect(loadedBySubpaths).not.to.eql([]);
  for (const { subpath, driver } of ADAPTERS) {
    expect(exported[subpath], subpath).to.eql({ required: [driver], imported: [driver] });
  }
}

/** Writes a file that uses every adapter. If an adapter's type were `any`, it would not compile. */
function writeAdapterUses(path) {
  const uses = ADAPTERS.map(
    ({ name, subpath, driver }) => `
      import { ${driver} } from '${subpath}';
      declare const ${name}Arguments: Parameters<typeof ${driver}>;
      export const ${name}Database = transactional(${driver}(...${name}Arguments));
      export const ${name}Handle = ${name}Database.handle;
      // @ts-expect-error
      ${driver}();
      // @ts-expect-error
      ${name}Handle.noSuchMember;`,
  );
  writeFileSync(path, ["import { transactional } from 'koa-ambient';", ...uses].join('\n'));
}

/** Type-checks the adapters from ESM and CommonJS, along with the project's other files. */
function expectToCompile(cwd) {
  copyFileSync('test/types/tsconfig.json', join(cwd, 'tsconfig.json'));
  for (const name of ['adapters.cts', 'adapters.mts']) writeAdapterUses(join(cwd, name));
  expect(run('npx', ['tsc'], { cwd })).to.equal('');
}

/** Installs the package into an app that already has `dependencies`, as strictly as npm can. */
function installBeside(dependencies) {
  const cwd = tempFolder();
  writeFileSync(join(cwd, 'package.json'), JSON.stringify({ private: true, dependencies }));
  run('npm', ['install', '--ignore-scripts', '--install-links'], { cwd });
  const flags = ['--ignore-scripts', '--install-links', '--strict-peer-deps'];
  run('npm', ['install', ...flags, pack(), 'koa@3'], { cwd });
  cpSync('test/package/consumer', cwd, { recursive: true });
  return cwd;
}

function installedVersion(cwd, name) {
  return JSON.parse(readFileSync(join(cwd, 'node_modules', name, 'package.json'), 'utf8')).version;
}

/** `start` runs a script of the consumer in `cwd`, and gives its output. */
function expectOneVersionOnly(cwd, start) {
  const version = installedVersion(cwd, 'koa-ambient');
  const entry = join(cwd, 'node_modules/koa-ambient/dist/index.js');
  const bundle = run('npx', ['esbuild', entry, '--bundle', '--platform=node', '--external:koa']);
  writeFileSync(join(cwd, 'same-version.cjs'), bundle);
  writeFileSync(join(cwd, 'other-version.cjs'), bundle.replace(`"${version}"`, '"9.9.9"'));
  const { refusal, ...seen } = JSON.parse(start('two-loads.mjs'));
  expect(seen).to.eql({ isSecondLoad: true, hasSameSignal: true, hasSameCtx: true });
  expect(refusal).to.include('9.9.9').and.include(version);
}

describe('the package', () => {
  it('has at most 240 files', () => {
    const files = run('tar', ['-tf', pack()]).trim().split('\n');
    expect(files.length).to.be.at.most(240);
  });

  it('works beside a bundle of the same version, and refuses one of another', () => {
    const cwd = createConsumer(pack(), ['koa@3']);
    cpSync('test/package/consumer', cwd, { recursive: true });
    expectOneVersionOnly(cwd, (script) => run(process.execPath, [script], { cwd }));
  });

  for (const [from, source] of [
    ['a tarball', pack],
    ['the last commit', () => `git+${pathToFileURL('.')}`],
  ]) {
    it(`installed from ${from}, works through import, require and Jest`, () => {
      const cwd = createConsumer(source(), ['koa@3', 'jest@30']);
      cpSync('test/package/consumer', cwd, { recursive: true });
      expect(run(process.execPath, ['import.mjs'], { cwd }).split(/\s/)).to.include.members(NAMES);
      expect(JSON.parse(run('npx', ['jest', '--json'], { cwd })).numPassedTests).to.equal(3);
      const fakeFromTheStart = ['--config', '{"fakeTimers":{"enableGlobally":true}}', '-t', 'job'];
      const { numPassedTests } = JSON.parse(
        run('npx', ['jest', '--json', ...fakeFromTheStart], { cwd }),
      );
      expect(numPassedTests).to.equal(2);
      const files = readdirSync(join(cwd, 'node_modules/koa-ambient')).filter(
        (name) => name !== 'node_modules',
      );
      expect(files).to.have.members([
        'CHANGELOG.md',
        'LICENSE',
        'README.md',
        'dist',
        'docs',
        'package.json',
      ]);
    });

    it(`installed from ${from}, has every subpath and its types, with no ORM installed`, () => {
      const packages = ['koa@3', 'typescript@6', '@types/koa@3', '@types/node@20'];
      const cwd = createConsumer(source(), packages);
      const isInstalled = (name) => existsSync(join(cwd, 'node_modules', name));
      expect([...Object.keys(OLD_ORMS), '@types/pg'].filter(isInstalled)).to.eql([]);
      cpSync('test/package/consumer', cwd, { recursive: true });
      expectSubpathsToLoad(cwd);
      expectToCompile(cwd);
    });
  }

  it('installs beside old ORMs, and refuses an old Knex only when its adapter is called', () => {
    const cwd = installBeside(OLD_ORMS);
    for (const [name, version] of Object.entries(OLD_ORMS)) {
      expect(installedVersion(cwd, name), name).to.equal(version);
    }
    expect(run(process.execPath, ['import.mjs'], { cwd })).to.include('extend');
    expectSubpathsToLoad(cwd);
    const start = "require('koa-ambient/knex').knexDriver(require('knex')({ client: 'pg' }))";
    expect(() => run(process.execPath, ['-e', start], { cwd })).to.throw(
      'TypeError: knexDriver() supports only',
    );
  });

  it('installs beside prereleases of the ORMs, which a range such as >=0 does not match', () => {
    const version = '99.0.0-nightly.1';
    const stubs = tempFolder();
    const dependencies = {};
    for (const name of Object.keys(OLD_ORMS)) {
      const folder = join(stubs, name);
      mkdirSync(folder, { recursive: true });
      writeFileSync(join(folder, 'package.json'), JSON.stringify({ name, version }));
      dependencies[name] = `file:${folder}`;
    }
    const cwd = installBeside(dependencies);
    for (const name of Object.keys(dependencies)) {
      expect(installedVersion(cwd, name), name).to.equal(version);
    }
    expect(run(process.execPath, ['import.mjs'], { cwd })).to.include('extend');
  });

  it("installs by the README's lines, from a fresh clone", () => {
    const [clone, cwd] = [tempFolder(), tempFolder()];
    const [packing, installing] = codeBlocks('README.md')
      .find(({ language }) => language === 'sh')
      .code.split('\n');
    run('git', ['clone', '--quiet', '.', clone]);
    run('sh', ['-c', packing], { cwd: clone });
    writeFileSync(join(cwd, 'package.json'), '{ "private": true }');
    run('sh', ['-c', installing.replace('./path/to', clone)], { cwd });
    cpSync('test/package/consumer', cwd, { recursive: true });
    expect(run(process.execPath, ['import.mjs'], { cwd })).to.include('extend');
  });

  for (const [name, binary, ...args] of RUNTIMES) {
    it(`runs on ${name}`, () => {
      const cwd = createConsumer(pack(), ['koa@3', name]);
      cpSync('test/package/consumer', cwd, { recursive: true });
      const command = join(cwd, 'node_modules', name.replace(/@[\d.]+$/, ''), binary);
      const env = { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
      const start = (script) => run(command, [...args, script], { cwd, env, timeout: 60_000 });
      expect(JSON.parse(start('smoke.mjs'))).to.eql({
        answered: ['begin', 'savepoint', 'undo', 'commit', 'work', 'released', 'aborted: false'],
        disconnected: ['signal', 'work', 'released', 'aborted: true'],
        uploaded: ['work', 'released', 'ended'],
        errors: [],
      });
      expect(start('shutdown.mjs').trim().split('\n')).to.have.members(['answered', 'pools']);
      expectOneVersionOnly(cwd, start);
    });
  }

  it('exports the documented names and no others', () => {
    expect(Object.keys(library.default)).to.have.members(NAMES);
  });

  it('is clean by publint and Are the Types Wrong', () => {
    const tarball = pack();
    expect(run('npx', ['publint', '--strict', tarball])).to.include('All good');
    const report = run('npx', ['attw', '--no-definitely-typed', tarball]);
    expect(report).to.include('No problems found');
    for (const { subpath } of ADAPTERS) expect(report).to.include(`"${subpath}"`);
  });

  for (const [typescript, koaTypes] of [
    [5, '2.13.0'],
    [5, '2.15.0'],
    [5, 3],
    [6, 3],
    [7, 3],
  ]) {
    it(`compiles with TypeScript ${typescript} and @types/koa ${koaTypes}, without skipLibCheck`, () => {
      const packages = [
        `typescript@${typescript}`,
        `@types/koa@${koaTypes}`,
        '@types/node@20',
        'koa@3',
        '@koa/router@15',
      ];
      const cwd = createConsumer(pack(), packages);
      for (const name of ['a.cts', 'b.mts']) {
        copyFileSync('test/types/consumer.ts', join(cwd, name));
      }
      expectToCompile(cwd);
    });
  }

  // This resolution ignores `exports`, and finds the subpaths through `typesVersions`.
  it('compiles with TypeScript 5 and the node10 resolution, without skipLibCheck', () => {
    const cwd = createConsumer(pack(), ['typescript@5', '@types/koa@3', '@types/node@20', 'koa@3']);
    copyFileSync('test/types/tsconfig.json', join(cwd, 'tsconfig.json'));
    writeAdapterUses(join(cwd, 'adapters.ts'));
    const flags = ['--module', 'commonjs', '--moduleResolution', 'node10', '--esModuleInterop'];
    expect(run('npx', ['tsc', ...flags], { cwd })).to.equal('');
  });
});
