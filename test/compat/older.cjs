const assert = require('node:assert');
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');
const Koa = require('koa');

const copies = { newer: require('koa-ambient'), older: require('older') };

/** What both copies do in a request to an app that `owner` has extended. */
async function serve(owner) {
  const log = [];
  const app = owner.extend(new Koa({ asyncLocalStorage: true }));
  app.silent = true;
  app.use((ctx) => {
    const values = Object.entries(copies).map(([name, copy]) => {
      const value = copy.perRequest(() => name, { dispose: () => log.push(`${name} released`) });
      assert.equal(copy.currentCtx(), ctx);
      value.get();
      copy.onEnd(({ error, aborted }) =>
        log.push(`${value.get()} hook: ${error.message} ${aborted}`),
      );
      return value;
    });
    // Only an end that the newer copy owns can hold the older one's value for the work.
    const held = owner === copies.newer ? values : values.slice(0, 1);
    copies.newer.waitUntil(
      sleep(200).then(() => {
        if (held.every(({ get }) => get())) log.push('work');
      }),
    );
    throw new Error('boom');
  });
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  await (await fetch(`http://127.0.0.1:${server.address().port}`)).text();
  await copies.newer.drain();
  server.close().closeAllConnections();
  return log;
}

(async () => {
  const version = process.argv[2];
  const warnings = [];
  process.emitWarning = (message) => warnings.push(message);
  copies.newer.extend(copies.older.extend(new Koa()), { hostHeader: false });
  // Every option exists since version 0.3.
  if (Number(version) >= 0.3) assert.deepEqual(warnings, []);
  else assert.match(warnings[0], new RegExp(`version ${version} has extended.*endTimeout`));
  console.log(
    JSON.stringify({ newer: await serve(copies.newer), older: await serve(copies.older) }),
  );
})();
