import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { expect } from 'chai';
import Koa from 'koa';
import { drain, runInCtx } from 'koa-ambient';
import ts from 'typescript';
import { codeBlocks, PAGES, pasteBlocks, recipe, tables } from '../support/docs.mjs';
import { embedded } from '../support/drivers.mjs';
import { START_TIMEOUT_MS } from '../support/example.mjs';
import { contextOf, createApp, during, replace, send } from '../support/http.mjs';
import { KOA_3 } from '../support/outcome.mjs';
import { startNode } from '../support/system.mjs';

const AsyncFunction = (async () => {}).constructor;
const HEADER = /^\/\/ ([A-Z][\w-]*): (.*)$/gm;
/** A statement with its value in a comment. */
const CLAIM = /^( *)(.+); \/\/ (['[{].*|true|false|undefined|-?\d+)$/gm;

describe('the examples in the docs', function () {
  this.timeout(START_TIMEOUT_MS);

  for (const page of PAGES) {
    const fragments = codeBlocks(page).filter(({ language, file }) => language === 'ts' && !file);
    for (const { heading, code } of fragments) {
      it(`run in a request, and give the values in their comments: ${page}, ${heading}`, async () => {
        const checked = code.replace(CLAIM, '$1expect(($2)).to.eql($3);');
        const script = ts.transpile(checked, { module: 'commonjs', target: 'es2022' });
        const declared = Array.from(code.matchAll(/^declare function (\w+)/gm), ([, name]) => name);
        const example = new AsyncFunction(
          'require',
          'exports',
          'expect',
          'ctx',
          'app',
          ...declared,
          `{${script}}`,
        );

        replace(console, 'log', () => {});
        // On PGlite, in place of the block for pg.
        const database = code.includes('./database.js') && (await embedded());
        const load = (id) =>
          id === './database.js' ? database : createRequire(import.meta.url)(id);
        const stubs = declared.map(() => async () => ({ close() {} }));
        const app = await during(
          (ctx) => {
            const app = createApp();
            return example(load, {}, expect, ctx, app, ...stubs).then(() => ctx.app);
          },
          {
            settings: { proxy: true },
            options: { trustProxy: '10.0.0.1' },
            headers: Object.fromEntries(Array.from(code.matchAll(HEADER), (it) => it.slice(1))),
          },
        );
        await drain({ app });
        expect(app.errors).to.eql([]);
      });
    }
  }

  it("serve notes, from the README's two files", async () => {
    const script = `
      import { Server } from 'node:net';
      const { listen } = Server.prototype;
      Server.prototype.listen = function () {
        return listen.call(this, 0, '127.0.0.1', () => console.log(this.address().port));
      };
      await import('./server.js');`;
    const server = startNode(['--input-type=module', '-e', script], { cwd: pasteBlocks() });
    const [port] = await server.line(/^\d+$/);
    expect((await send(null, { port })).text).to.equal('["Buy tea"]');
    const headers = {
      accept: 'text/plain',
      'content-type': 'Text/CSV; charset=UTF-8',
      'content-disposition': 'attachment; filename="../a.csv"',
      'x-forwarded-for': '198.51.100.9, 203.0.113.7',
    };
    const { text } = await send(null, { port, method: 'POST', headers });
    expect(text).to.equal('Buy tea\na.csv (text/csv, utf-8) from [203.0.113.7]');
  });

  it("list notes in a job, as the README's unit test does", async () => {
    const [, call] = /`await (runInCtx.*)`/.exec(readFileSync('README.md', 'utf8'));
    const { listNotes } = await recipe('notes');
    const run = new Function('runInCtx', 'listNotes', `return ${call}`);
    expect(await run(runInCtx, listNotes)).to.eql(['Buy tea']);
  });
});

describe('the differences from Koa', () => {
  const unquote = (cell) => /^`(.*)`$/.exec(cell)?.[1] ?? '';

  for (const [[name, read], ...rows] of tables('docs/differences.md')) {
    if (read !== 'Expression') continue;
    for (const [header, expression, koa, ours] of rows.map((row) => row.map(unquote))) {
      it(`hold for ${expression} under ${unquote(name)}: ${header}`, () => {
        const headers = { [unquote(name).toLowerCase()]: header, 'content-length': '1' };
        const check = (app, answer) =>
          expect(new Function('ctx', `return ctx.${expression}`)(contextOf(app, headers))).to.eql(
            new Function(`return ${answer}`)(),
          );
        check(createApp({ proxy: true }), ours);
        if (KOA_3) check(new Koa({ proxy: true }), koa);
      });
    }
  }
});

describe('the links in the docs', () => {
  it('lead to a page and a heading that exist', () => {
    const anchor = (heading) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-');
    for (const page of PAGES) {
      for (const [link, file, hash] of readFileSync(page, 'utf8').matchAll(
        /\]\(([\w./]+\.md)?(?:#([\w-]+))?\)/g,
      )) {
        const text = readFileSync(file ? `${dirname(page)}/${file}` : page, 'utf8');
        if (hash) {
          expect(text.match(/(?<=^#+ ).*/gm).map(anchor), `${page} ${link}`).to.include(hash);
        }
      }
    }
  });
});
