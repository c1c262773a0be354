import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { BLOCKS, compile, userProject } from './support/docs.mjs';

describe('the types', function () {
  this.timeout(300_000);

  it('allow the right uses and reject the wrong ones', () => {
    const folder = userProject();
    copyFileSync('test/types/consumer.ts', join(folder, 'consumer.ts'));
    expect(compile(folder)).to.equal('');
  });

  for (const type of ['module', 'commonjs']) {
    it(`fit each code block of the docs, with "type": "${type}"`, () => {
      // A misspelt language would let a block go unchecked.
      const languages = 'ts diff sql sh text nginx haproxy caddyfile apache'.split(' ');
      expect(languages).to.include.members(BLOCKS.map(({ language }) => language));

      const folder = userProject(type);
      // A block that names no file is a part of some async middleware, and awaits at its top level.
      const pasted = BLOCKS.filter(
        ({ language, file }) => language === 'ts' && (file || type === 'module'),
      );
      for (const [index, { code, file = `block${index}` }] of pasted.entries()) {
        writeFileSync(join(folder, `${file}.ts`), code, { flag: 'wx' });
      }
      const globals = "declare const app: import('koa'); declare const ctx: import('koa').Context;";
      writeFileSync(join(folder, 'globals.d.cts'), globals);
      expect(compile(folder, { module: 'nodenext', skipLibCheck: true })).to.equal('');
    });
  }
});
