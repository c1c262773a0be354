import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { BLOCKS, PAGES, tableRows } from '../support/docs.mjs';

/** How long the clean-up waits for a stuck rollback, after `endTimeout`. */
const ROLLBACK_MS = 5_000;

const toNumber = (literal) => Number(literal.replace(/[`_]/g, ''));

/** The value that a block of the docs gives to a time limit. */
function limitIn(file, name) {
  const { code } = BLOCKS.find((block) => block.file === file);
  return toNumber(new RegExp(`${name}(?::| =) ([\\d_]+)`).exec(code)[1]);
}

describe('the time limits in the docs', () => {
  const rows = tableRows('docs/end.md', 'Choosing the time limits');
  const [endTimeout, graceMs, limitMs] = rows.map(([, value]) => toNumber(value));

  it('are the same on every page and in the example', () => {
    for (const path of [...PAGES, 'example/app.ts']) {
      for (const [, value] of readFileSync(path, 'utf8').matchAll(/endTimeout: ([\d_]+)/g)) {
        expect(toNumber(value), path).to.equal(endTimeout);
      }
    }
    for (const path of ['docs/api.md', 'src/shutdown/stop-on-signal.ts']) {
      const [, value] = /graceMs = ([\d_]+)/.exec(readFileSync(path, 'utf8'));
      expect(toNumber(value), path).to.equal(graceMs);
    }
    expect(limitIn('handler', 'limitMs')).to.equal(limitMs);
  });

  it('leave room for a stuck request and its rollback', () => {
    expect(endTimeout + ROLLBACK_MS).to.be.at.most(graceMs);
    expect(endTimeout + ROLLBACK_MS).to.be.below(limitMs);
  });
});
