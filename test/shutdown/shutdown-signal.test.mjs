import { expect } from 'chai';
import { send } from '../support/http.mjs';
import { keepAlive, startApp, startScript } from '../support/shutdown.mjs';

describe('shutdownSignal', () => {
  /** Runs `code` in a process that then gets a signal. */
  async function stopAfter(code) {
    const { exited, lines, errors } = startScript(`
      const timer = setInterval(() => {}, 1000);
      library.stopOnSignal(null, () => closePools(clearInterval(timer)));
      ${code};
      process.kill(process.pid, 'SIGTERM');`);
    return { code: await exited, lines, errors };
  }

  it('is aborted once, when the shutdown begins', async () => {
    const result = await stopAfter(`
      console.log(shutdownSignal instanceof AbortSignal, shutdownSignal.aborted);
      shutdownSignal.addEventListener('abort', () => console.log(shutdownSignal.aborted));
      process.kill(process.pid, 'SIGINT')`);
    expect(result).to.eql({ code: 0, lines: ['true false', 'true', 'pools'], errors: [] });
  });

  it('takes thousands of listeners without a warning, also after fetch has used it', async () => {
    const result = await stopAfter(`
      let calls = 0;
      for (let count = 0; count < 3000; count++) {
        shutdownSignal.addEventListener('abort', () => calls++);
        if (count === 20) await (await fetch('data:,', { signal: shutdownSignal })).text();
      }
      shutdownSignal.addEventListener('abort', () => console.log(calls))`);
    expect(result).to.eql({ code: 0, lines: ['3000', 'pools'], errors: [] });
  });

  it("prints its listeners' errors, and the shutdown goes on", async () => {
    const { code, lines, errors } = await stopAfter(`
      shutdownSignal.addEventListener('abort', () => { throw 'thrown'; });
      shutdownSignal.addEventListener('abort', async () => { throw 'rejected'; });
      shutdownSignal.addEventListener('abort', { handleEvent() { throw 'object'; } });
      shutdownSignal.onabort = () => Promise.reject('onabort');
      const removed = () => console.log('removed');
      shutdownSignal.addEventListener('abort', removed);
      shutdownSignal.removeEventListener('abort', removed)`);
    expect([code, lines]).to.eql([0, ['pools']]);
    expect(errors).to.have.members(['thrown', 'rejected', 'object', 'onabort']);
  });

  it('lets a listener answer a long poll', async () => {
    const { child, exited, line, port } = await startApp(`(ctx) => {
      ctx.respond = false;
      shutdownSignal.onabort = () => ctx.res.end('later');
    }`);
    const response = send(null, { port, agent: keepAlive() });
    await line(/arrived/);
    child.kill('SIGTERM');
    expect([(await response).text, await exited]).to.eql(['later', 0]);
  });

  it("takes a listener where AbortController is not Node's own, as under jsdom", async () => {
    const { exited, lines } = startScript(`
      import { createRequire } from 'node:module';
      const require = createRequire(import.meta.url);
      for (const path of Object.keys(require.cache)) delete require.cache[path];
      delete globalThis[Symbol.for('koa-ambient')];
      globalThis.AbortController = class {
        signal = Object.create({ addEventListener: (type) => console.log(type) });
      };
      require('koa-ambient').shutdownSignal.addEventListener('abort', () => {});`);
    expect([await exited, lines]).to.eql([0, ['abort']]);
  });
});
