import { copyFileSync, cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import * as library from 'koa-ambient';
import { run, tempFolder } from '../support/system.mjs';

const NAMES =
  'currentCtx detach drain extend onEnd perRequest perTenant pushState runInCtx transactional tryCurrentCtx waitUntil withState'.split(
    ' ',
  );

const VERSION_0_1 = '53aa40e';

function pack() {
  const folder = tempFolder();
  run('npm', ['pack', '--pack-destination', folder]);
  return join(folder, readdirSync(folder)[0]);
}

/** A project outside the checkout. The package goes in first, so its dependencies are hoisted. */
function createConsumer(source, packages) {
  const cwd = tempFolder();
  writeFileSync(join(cwd, 'package.json'), '{ "private": true }');
  run('npm', ['install', '--omit=peer', source], { cwd });
  run('npm', ['install', ...packages], { cwd });
  return cwd;
}

describe('the package', () => {
  for (const [from, source] of [
    ['a tarball', pack],
    ['the last commit', () => `git+${pathToFileURL('.')}`],
  ]) {
    it(`installed from ${from}, works through import, require and Jest`, () => {
      const cwd = createConsumer(source(), ['koa@3', 'jest@30']);
      cpSync('test/package/consumer', cwd, { recursive: true });
      expect(run(process.execPath, ['import.mjs'], { cwd }).split(/\s/)).to.include.members(NAMES);
      expect(JSON.parse(run('npx', ['jest', '--json'], { cwd })).numPassedTests).to.equal(3);
      const files = readdirSync(join(cwd, 'node_modules/koa-ambient')).filter(
        (name) => name !== 'node_modules',
      );
      expect(files).to.have.members(['LICENSE', 'README.md', 'dist', 'docs', 'package.json']);
    });
  }

  it('shares its context and its end with version 0.1, whichever extends the app', () => {
    const cwd = createConsumer(pack(), ['koa@3', `older@git+${pathToFileURL('.')}#${VERSION_0_1}`]);
    cpSync('test/package/consumer', cwd, { recursive: true });
    expect(JSON.parse(run(process.execPath, ['older.cjs'], { cwd }))).to.eql({
      newer: [
        'work',
        'older hook: boom false',
        'older released',
        'newer hook: boom false',
        'newer released',
      ],
      older: [
        'older hook: boom false',
        'older released',
        'work',
        'newer hook: boom false',
        'newer released',
      ],
    });
  });

  it('exports the documented names and no others', () => {
    expect(Object.keys(library.default)).to.have.members(NAMES);
  });

  it('is clean by publint and Are the Types Wrong', () => {
    const tarball = pack();
    expect(run('npx', ['publint', '--strict', tarball])).to.include('All good');
    expect(run('npx', ['attw', '--no-definitely-typed', tarball])).to.include('No problems found');
  });

  for (const [typescript, koaTypes] of [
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
      copyFileSync('test/types/tsconfig.json', join(cwd, 'tsconfig.json'));
      for (const name of ['a.cts', 'b.mts'])
        copyFileSync('test/types/consumer.ts', join(cwd, name));
      expect(run('npx', ['tsc'], { cwd })).to.equal('');
    });
  }
});
