const { extend, pushState, runInCtx } = require('koa-ambient');
const check = require('./check.cjs');

test('serves a request', () => expect(check(extend)).resolves.toBeUndefined());

test('runs a job', () =>
  runInCtx({}, (ctx) => {
    pushState({ a: 1 })[Symbol.dispose]();
    expect(ctx.state).toEqual({});
  }));
