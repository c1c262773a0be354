import { expect } from 'chai';
import { run } from '../support/system.mjs';

describe('fake timers that are installed before the package is loaded', () => {
  for (const [name, install] of Object.entries({
    Sinon: "require('@sinonjs/fake-timers').install()",
    'node:test': "require('node:test').mock.timers.enable()",
  })) {
    it(`do not stop background work or drain: ${name}`, () => {
      const script = `${install};
        const { drain, runInCtx, waitUntil } = require('koa-ambient');
        runInCtx({}, () => waitUntil(Promise.resolve()))
          .then(drain)
          .then(() => require('node:fs').writeSync(1, 'drained'));`;
      expect(run(process.execPath, ['-e', script])).to.equal('drained');
    });
  }
});
