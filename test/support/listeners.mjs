import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { perRequest } from 'koa-ambient';

/** The ways to write a listener that calls `use`. The asynchronous ones call `wait` first. */
export const LISTENER_FORMS = {
  'a plain function': (use) => use,
  'an async function':
    (use, wait = () => sleep(10)) =>
    async (...args) => {
      await wait();
      use(...args);
    },
  'a function that returns a promise':
    (use, wait = () => sleep(10)) =>
    (...args) =>
      wait().then(() => use(...args)),
};

/** A `perRequest` value that counts how often each of its instances is disposed of. */
export function countedValue() {
  const created = [];
  function create() {
    created.push({ disposals: 0 });
    return created.at(-1);
  }
  const { get } = perRequest(create, { dispose: (value) => value.disposals++ });
  function expectEachDisposedOnce() {
    expect(new Set(created.map(({ disposals }) => disposals))).to.eql(new Set([1]));
  }
  return { get, created, expectEachDisposedOnce };
}
