const { setTimeout: sleep } = require('node:timers/promises');

const copies = [require('koa-ambient'), require('older')];

/** The order of disposal for a chain of values that alternates between the copies. */
async function disposalOrder(owner, first, second) {
  const log = [];
  const define = (copy, name, dependency) =>
    copy.perRequest(() => sleep(1).then(dependency?.get), { dispose: () => log.push(name) });
  const connection = define(first, 'connection');
  const repository = define(second, 'repository', connection);
  const service = define(second, 'service', repository);
  const controller = define(first, 'controller', service);
  await owner.runInCtx({}, controller.get);
  return log;
}

/** The state after pushes of both copies were undone, oldest first. */
function stateAfterPushes(owner, first, second) {
  return owner.runInCtx({ state: { role: 'guest' } }, (ctx) => {
    const pushes = [first.pushState({ role: 'user' }), second.pushState({ role: 'admin' })];
    return pushes.map((pushed) => {
      pushed[Symbol.dispose]();
      return ctx.state.role;
    });
  });
}

/** An `onEnd` callback of `first` creates a value of `second`. */
async function valueInCallback(owner, first, second) {
  const log = [];
  const value = second.perRequest(() => log.push('created'), {
    dispose: () => log.push('disposed'),
  });
  await owner.runInCtx({}, () =>
    first.onEnd(async () => {
      value.get();
      log.push(await sleep(5, 'used'));
    }),
  );
  return log;
}

(async () => {
  const all = [];
  // Version 0.1 cannot create a value after the end.
  const cases = [disposalOrder, stateAfterPushes, process.argv[2] !== '0.1' && valueInCallback];
  for (const owner of copies) {
    for (const pair of [copies, copies.toReversed()]) {
      all.push(await Promise.all(cases.filter(Boolean).map((run) => run(owner, ...pair))));
    }
  }
  console.log(JSON.stringify(all));
})();
