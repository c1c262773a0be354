import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { expect } from 'chai';

const LAYERS = [
  'request',
  'transaction',
  'exchange',
  'listeners',
  'values',
  'lifetime',
  'context',
  'record',
  'compat',
  'headers',
];
const SHARED = ['app-types', 'errors', 'find-property'];

const imports = new Map(
  readdirSync('src', { recursive: true })
    .filter((path) => path.endsWith('.ts'))
    .map((path) => path.replaceAll('\\', '/').slice(0, -3))
    .map((file) => {
      const paths = readFileSync(`src/${file}.ts`, 'utf8').match(/(?<=(?:from|import) ')\.[^']*/g);
      return [file, (paths ?? []).map((path) => posix.join(file, '..', path))];
    }),
);
const layerOf = (file) =>
  SHARED.includes(file) ? LAYERS.length : LAYERS.indexOf(file.split('/')[0]);

describe('the imports in src', () => {
  it(`point down: from the top level to ${LAYERS.join(', ')}`, () => {
    for (const [file, targets] of imports) {
      expect(
        targets.filter((target) => layerOf(target) < layerOf(file)),
        file,
      ).to.eql([]);
    }
  });

  it('go in no circle, not even of types', () => {
    const follow = (file, trail) => {
      expect(trail, file).to.not.include(file);
      for (const target of imports.get(file)) follow(target, [...trail, file]);
    };
    follow('index', []);
  });
});

describe('the support for older copies of the package', () => {
  const filesWith = (pattern) =>
    [...imports.keys()].filter((file) => pattern.test(readFileSync(`src/${file}.ts`, 'utf8')));

  it('hides the field that stores transactions in one module', () => {
    expect(filesWith(/cleaningUp/)).to.eql(['compat/packed-field']);
  });

  it('names versions in compat/ only', () => {
    const folders = filesWith(/versions? 0\.\d/i).map((file) => posix.dirname(file));
    expect(new Set(folders)).to.eql(new Set(['compat']));
  });

  it('marks each global symbol as frozen', () => {
    expect(filesWith(/(?<!@frozenAcrossVersions\s*\*\/\n.*)Symbol\.for\(/)).to.eql([]);
  });
});
