const assert = require('node:assert');
const { once } = require('node:events');
const Koa = require('koa');
const { currentCtx, onEnd } = require('koa-ambient');

/** Serves a request on an app that `extend` extends, and reads its context through `require`. */
module.exports = async function check(extend) {
  let ended;
  const app = extend(new Koa()).use((ctx) => {
    ended = new Promise((resolve) => onEnd(resolve));
    ctx.body = `${currentCtx() === ctx} ${ctx.accepts('json, html')} ${ctx.ip}`;
  });
  const server = app.listen(0, '127.0.0.1');
  try {
    await once(server, 'listening');
    const response = await fetch(`http://127.0.0.1:${server.address().port}`);
    assert.equal(await response.text(), 'true json 127.0.0.1');
    assert.equal((await ended).aborted, false);
  } finally {
    server.close().closeAllConnections();
  }
};
