// The adapters in an app that an older copy of the package has extended.
import { mkdirSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { expect } from 'chai';
import Koa from 'koa';
import { transactional } from 'koa-ambient';
import ts from 'typescript';
import { codeOf, fail } from '../support/contract.mjs';
import { beforeAll, collectWarnings, gate, rejection, send, serve } from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';
import { RELEASES } from '../support/package.mjs';
import { useOwnPostgres } from '../support/postgres.mjs';
import { run, tempFolder } from '../support/system.mjs';
import { EXPORT_DRIVER, loadBlock, POSTGRES_BLOCKS } from './orms/blocks.mjs';

/** Builds a release from its source, which is much faster than installing it. */
function loadRelease(commit) {
  const folder = resolve(tempFolder('.'));
  const paths = run('git', ['ls-tree', '-r', '--name-only', commit, 'src']).trim().split('\n');
  const options = { module: 'commonjs', target: 'es2022', esModuleInterop: true };
  for (const path of paths) {
    const target = join(folder, path.replace(/ts$/, 'js'));
    mkdirSync(dirname(target), { recursive: true });
    writeFileSync(target, ts.transpile(run('git', ['show', `${commit}:${path}`]), options));
  }
  return createRequire(import.meta.url)(join(folder, 'src/index.js'));
}

describe('on PostgreSQL,', () => {
  const [copies, setUps] = [{}, {}];
  let admin;

  beforeAll(async () => {
    admin = await useOwnPostgres();
    await admin.query('create table items (n int primary key)');
    for (const [version, commit] of Object.entries(RELEASES)) copies[version] = loadRelease(commit);
    for (const name of POSTGRES_BLOCKS) setUps[name] = await loadBlock(name, EXPORT_DRIVER);
  });
  beforeEach(() => admin.query('truncate items'));

  const stored = async () =>
    (await admin.query('select n from items order by n')).rows.map(({ n }) => n);

  for (const version of Object.keys(RELEASES)) {
    for (const name of POSTGRES_BLOCKS) {
      describe(`the adapter for ${name}, in an app that version ${version} has extended,`, () => {
        let driver, orm;
        beforeEach(() => {
          ({ driver, orm } = setUps[name]);
        });

        const throughOlder = (fn) => copies[version].withState({}, async () => fn());

        async function inRequest(fn) {
          let result;
          const app = copies[version].extend(new Koa()).use(async () => {
            result = throughOlder(fn);
            await result.catch(() => {});
          });
          await send(await serve(app));
          return result;
        }

        it('commits, rolls back and refuses late code, through the older withState', async () => {
          const warnings = collectWarnings();
          const { run, savepoint, handle } = transactional(driver);
          const add = (n) => throughOlder(() => orm.insert(handle, n));
          const nest = orm.nest ? (work) => orm.nest(handle, work) : savepoint;
          const ended = gate();
          let late;
          async function work() {
            await add(1);
            await rejection(throughOlder(() => savepoint(() => add(2).then(fail))));
            await rejection(throughOlder(() => nest(() => add(3).then(fail))));
            await throughOlder(() => nest(() => add(4)));
            late = codeOf(() => ended.then(() => add(5)));
          }
          await inRequest(() => run(work));
          ended.open();
          expect(await late).to.equal('ERR_TRANSACTION_ENDED');
          expect(await rejection(inRequest(() => run(() => add(6).then(fail))))).to.equal(boom);
          expect([await stored(), warnings]).to.eql([[1, 4], []]);

          await inRequest(() => run(() => throughOlder(() => orm.insertOnExport(7))));
          expect(warnings).to.have.length(1);
        });

        it('shows the older copy no request in a transaction that has none', async () => {
          const { run, handle } = transactional(driver);
          const work = () => orm.insert(handle, 1).then(() => copies[version].tryCurrentCtx());
          expect([await run(work), await stored()]).to.eql([undefined, [1]]);
        });

        it('lets a wrapper of work go through the older withState', async () => {
          function begin(root, work) {
            const addAndWork = (tx) => orm.insert(tx, 1).then(() => work(tx));
            return driver.begin(root, (tx) => throughOlder(() => addAndWork(tx)));
          }
          const { run, handle } = transactional({ ...driver, begin });
          expect(await rejection(inRequest(() => run(fail)))).to.equal(boom);
          await inRequest(() => run(() => orm.insert(handle, 2)));
          expect(await stored()).to.eql([1, 2]);
        });

        // The older copy drops what tells the adapter which database has called it.
        it('writes nothing if begin or savepoint is called in the older withState', async () => {
          for (const option of ['begin', 'savepoint']) {
            const { run, savepoint, handle } = transactional({
              ...driver,
              [option]: (...args) => throughOlder(() => driver[option](...args)),
            });
            const work = () => savepoint(() => orm.insert(handle, 1));
            const error = await rejection(inRequest(() => run(work)));
            expect(error.message).to.include('same copy of koa-ambient');
          }
          expect([await stored(), orm.countOut()]).to.eql([[], 0]);
        });
      });
    }
  }
});
