import { readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect } from 'chai';
import Koa from 'koa';
import ts from 'typescript';
import { tableRows } from '../support/docs.mjs';
import { contextOf, createApp } from '../support/http.mjs';

const PAGE = 'docs/api.md';
/** Node's own codes, which the source compares errors with. */
const NODE_CODE = /^ERR_(STREAM|HTTP2?)_/;

const library = createRequire(import.meta.url)('koa-ambient');
const sections = readFileSync(PAGE, 'utf8').split(/^#+ /m);

const parse = (path) => ts.createSourceFile(path, readFileSync(path, 'utf8'), 'es2022');
const sources = readdirSync('src', { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) => parse(join('src', path)));

const exportedNames = parse('src/index.ts')
  .statements.filter(ts.isExportDeclaration)
  .flatMap(({ exportClause }) => exportClause.elements.map(({ name }) => name.text));

/** The name in the first cell of each row: `get` for "`get()`", and `ip` for "[`ctx.ip`](…)". */
function rowNames(text) {
  const rows = text.matchAll(/^\| \[?`(?:ctx\.|request\.)?([\w.]+)/gm);
  return Array.from(rows, ([, name]) => name);
}

/** The names of an interface's members. A nested option is named like `requestId.header`. */
function memberNames({ members }) {
  return members
    .filter(({ name }) => name)
    .flatMap(({ name, type }) => {
      const nested = (type?.types ?? [type]).find((part) => part && ts.isTypeLiteralNode(part));
      return nested ? memberNames(nested).map((inner) => `${name.text}.${inner}`) : name.text;
    });
}

describe('the API reference', () => {
  it('has a signature and a link to a guide for each function', () => {
    for (const name of Object.keys(library)) {
      const section = sections.find((text) => text.startsWith(`${name}\n`));
      expect(section, name).to.match(new RegExp(`^${name}[<(:]`, 'm'));
      const description = section.split('```')[2].trim().split('\n\n')[0];
      expect(description, name).to.match(/\]\(\w+\.md/);
    }
  });

  it('names each exported type', () => {
    const words = readFileSync(PAGE, 'utf8').match(/\w+/g);
    expect(words).to.include.members(exportedNames);
    const listed = sections.find((text) => text.startsWith('Types\n')).match(/(?<=`)\w+/g);
    expect(exportedNames).to.include.members(listed);
  });

  it('has a row for each option and method, under the function that uses it', () => {
    const interfaces = sources
      .flatMap(({ statements }) => statements.filter(ts.isInterfaceDeclaration))
      .filter(({ name }) => exportedNames.includes(name.text));
    const allMembers = interfaces.flatMap(memberNames);
    expect(allMembers).to.include.members(['requestId.header', 'afterCommit', 'max']);

    for (const declaration of interfaces) {
      const typeName = declaration.name.text;
      const signature = new RegExp(`^\`\`\`text\n.*\\b${typeName}\\b`, 'm');
      const section = sections.find((text) => signature.test(text));
      if (section) {
        expect(rowNames(section), typeName).to.include.members(memberNames(declaration));
        continue;
      }
      // The result of a getter is described in that getter's row.
      const row = tableRows(PAGE, 'Getters').find(([, result]) => result.includes(typeName));
      for (const name of memberNames(declaration)) {
        expect(row?.[1], typeName).to.include(`\`${name}\``);
      }
    }
  });

  it('has a row for each getter that extend defines', () => {
    const defined = Object.getOwnPropertyNames(library.extend(new Koa()).request);
    const section = sections.find((text) => text.startsWith('Getters\n'));
    expect(defined).to.include('attachment');
    expect(rowNames(section)).to.include.members(defined);
  });

  it('gives the right result for a getter whose header is missing', () => {
    const ctx = contextOf(createApp(), {});
    const rows = tableRows(PAGE, 'Getters').filter((row) => /^`[^`]+`$/.test(row[2]));
    expect(rows).to.not.eql([]);
    for (const [getter, , result] of rows) {
      const [name] = rowNames(`| ${getter}`);
      const actual = name === 'range' ? ctx.range(1) : ctx.request[name];
      expect(actual, name).to.eql(new Function(`return ${result.slice(1, -1)}`)());
    }
    expect(ctx.accepts('csv', 'json')).to.equal('csv');
    expect(ctx.acceptsLanguages('de', 'en')).to.equal('de');
    expect(ctx.acceptsCharsets('big5', 'utf-8')).to.equal('big5');
    expect(ctx.acceptsEncodings('gzip', 'identity')).to.equal('identity');
    expect(ctx.acceptsEncodings('gzip')).to.equal(false);
  });

  it('has a row for each error code, and for no other', () => {
    const codes = sources
      .flatMap(({ text }) => text.match(/(?<=')ERR_\w+(?=')/g) ?? [])
      .filter((code) => !NODE_CODE.test(code));
    const section = sections.find((text) => text.startsWith('Error codes\n'));
    expect(rowNames(section)).to.have.members([...new Set(codes)]);
  });
});
