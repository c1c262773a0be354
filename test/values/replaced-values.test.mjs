import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import { perRequest } from 'koa-ambient';
import { job } from '../support/contract.mjs';
import { until } from '../support/http.mjs';

describe('a perRequest value whose factory used another value', () => {
  const connection = perRequest(() => 'connection', { dispose() {} });

  for (const [way, replace] of Object.entries({
    'reset()': (value) => value.reset(),
    'set()': (value) => value.set('other'),
  })) {
    for (const [kind, create] of Object.entries({
      'a value': () => ({ connection: connection.get() }),
      'a pending promise': () => tick().then(() => ({ connection: connection.get() })),
    })) {
      it(`is freed by ${way} while the request goes on: ${kind}`, () =>
        job(async () => {
          const value = perRequest(create);
          const old = new WeakRef(value.get());
          replace(value);
          await until(() => {
            globalThis.gc();
            return !old.deref();
          });
        }));
    }
  }

  it('still orders the disposal of its dependents after reset()', async () => {
    const log = [];
    const pool = perRequest(() => 'pool', { dispose: (name) => log.push(name) });
    const between = perRequest(() => pool.get());
    const repository = perRequest(() => between.get() && 'repository', {
      dispose: (name) => log.push(name),
    });
    await job(() => {
      repository.get();
      between.reset();
    });
    expect(log).to.eql(['repository', 'pool']);
  });
});
