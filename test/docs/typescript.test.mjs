import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { compile, userProject } from '../support/docs.mjs';

const PRELUDE = `
  import Koa from 'koa';
  import { pushState, runInCtx, withState } from 'koa-ambient';
  type State = { user: string };`;

const CASES = {
  'only a wrong type, if DefaultState is declared': {
    setUp:
      "declare module 'koa' { interface DefaultState { user: string } } const app = new Koa();",
    findsWrongType: true,
  },
  'no mistake, if the app only has generics': { setUp: 'const app = new Koa<State>();' },
  'a wrong type and a misspelt key, with satisfies': {
    setUp: 'const app = new Koa<State>();',
    suffix: 'satisfies Partial<State>',
    findsWrongType: true,
    findsMisspeltKey: true,
  },
};

function callsWith(values, isError) {
  const calls = [
    `withState(${values}, () => {});`,
    `pushState(${values});`,
    `runInCtx({ app, state: ${values} }, () => {});`,
  ];
  return calls.map((call) => `${isError ? '// @ts-expect-error' : ''}\n${call}`);
}

describe('in a state that is passed to a function, the compiler', () => {
  for (const [what, { setUp, suffix = '', findsWrongType, findsMisspeltKey }] of Object.entries(
    CASES,
  )) {
    it(`finds ${what}`, () => {
      const lines = [
        PRELUDE,
        setUp,
        ...callsWith(`{ user: 'ann' } ${suffix}`, false),
        ...callsWith(`{ user: 1 } ${suffix}`, findsWrongType),
        ...callsWith(`{ usr: 'ann' } ${suffix}`, findsMisspeltKey),
      ];
      const folder = userProject();
      writeFileSync(join(folder, 'state.ts'), lines.join('\n'));
      expect(compile(folder, { skipLibCheck: true })).to.equal('');
    }).timeout(300_000);
  }
});
