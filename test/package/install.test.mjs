import { copyFileSync, cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import * as library from 'koa-ambient';
import { codeBlocks } from '../support/docs.mjs';
import { createConsumer, pack } from '../support/package.mjs';
import { run, tempFolder } from '../support/system.mjs';

const NAMES =
  'currentCtx detach drain extend onEnd perRequest perTenant pushState runInCtx safeFilename stopOnSignal transactional tryCurrentCtx waitUntil withState'.split(
    ' ',
  );

const RUNTIMES = [
  ['@oven/bun-linux-x64@1.3', 'bin/bun'],
  ['@oven/bun-linux-x64@1.5', 'bin/bun'],
  ['@deno/linux-x64-glibc@2.9', 'deno', 'run', '--allow-all'],
];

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
      const fakeFromTheStart = ['--config', '{"fakeTimers":{"enableGlobally":true}}', '-t', 'job'];
      const { numPassedTests } = JSON.parse(
        run('npx', ['jest', '--json', ...fakeFromTheStart], { cwd }),
      );
      expect(numPassedTests).to.equal(2);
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

  for (const [name, binary, ...args] of RUNTIMES) {
    it(`runs on ${name}`, () => {
      const cwd = createConsumer(pack(), ['koa@3', name]);
      cpSync('test/package/consumer', cwd, { recursive: true });
      const command = join(cwd, 'node_modules', name.replace(/@[\d.]+$/, ''), binary);
      const env = { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
      const output = run(command, [...args, 'smoke.mjs'], { cwd, env, timeout: 60_000 });
      expect(JSON.parse(output)).to.eql({
        answered: ['begin', 'savepoint', 'undo', 'commit', 'work', 'released', 'aborted: false'],
        disconnected: ['signal', 'work', 'released', 'aborted: true'],
        uploaded: ['work', 'released', 'ended'],
        errors: [],
      });
      const shutdown = run(command, [...args, 'shutdown.mjs'], { cwd, env, timeout: 60_000 });
      expect(shutdown.trim().split('\n')).to.have.members(['answered', 'pools']);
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
      for (const name of ['a.cts', 'b.mts']) {
        copyFileSync('test/types/consumer.ts', join(cwd, name));
      }
      expect(run('npx', ['tsc'], { cwd })).to.equal('');
    });
  }
});
