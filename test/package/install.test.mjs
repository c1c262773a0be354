import { copyFileSync, cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import * as library from 'koa-ambient';
import { codeBlocks } from '../support/docs.mjs';
import { run, tempFolder } from '../support/system.mjs';

const NAMES =
  'currentCtx detach drain extend onEnd perRequest perTenant pushState runInCtx transactional tryCurrentCtx waitUntil withState'.split(
    ' ',
  );

const RELEASES = { 0.1: '53aa40e', 0.2: '7ede020' };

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

  it("installs by the README's lines, from a fresh clone", () => {
    const [clone, cwd] = [tempFolder(), tempFolder()];
    const [packing, installing] = codeBlocks('README.md')
      .find(({ language }) => language === 'sh')
      .code.split('\n');
    run('git', ['clone', '--quiet', '.', clone]);
    run('sh', ['-c', packing], { cwd: clone });
    writeFileSync(join(cwd, 'package.json'), '{ "private": true }');
    run('sh', ['-c', installing.replace('path/to', clone)], { cwd });
    cpSync('test/package/consumer', cwd, { recursive: true });
    expect(run(process.execPath, ['import.mjs'], { cwd })).to.include('extend');
  });

  for (const [version, commit] of Object.entries(RELEASES)) {
    it(`shares context, end and transactions with version ${version}, whichever extends the app`, () => {
      const cwd = createConsumer(pack(), ['koa@3', `older@git+${pathToFileURL('.')}#${commit}`]);
      cpSync('test/package/consumer', cwd, { recursive: true });
      const older = ['older hook: boom false', 'older released'];
      const newer = ['newer hook: boom false', 'newer released'];
      const inOrder = ['work', ...older, ...newer];
      expect(JSON.parse(run(process.execPath, ['older.cjs', version], { cwd }))).to.eql({
        newer: inOrder,
        older: version === '0.1' ? [...older, 'work', ...newer] : inOrder,
      });

      const seen = {
        withState: 'tx',
        create: version === '0.1' ? 'root' : 'tx',
        detach: 'root',
        runInCtx: 'root',
        hook: 'root',
        valueInHook: 'tx value',
        handOff: true,
      };
      const output = run(process.execPath, ['older-transactions.cjs'], { cwd });
      expect(JSON.parse(output)).to.eql([seen, seen]);
    });
  }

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
