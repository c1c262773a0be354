import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import * as first from 'koa-ambient';
import { gate, send, serveWith } from './support/http.mjs';
import { loadAgain } from './support/loads.mjs';
import { startScript } from './support/shutdown.mjs';
import { run } from './support/system.mjs';

describe('a second load of the package', () => {
  const second = loadAgain('koa-ambient');

  it('has functions of its own, and the same shutdownSignal', () => {
    expect(second.currentCtx).to.not.equal(first.currentCtx);
    expect(second.shutdownSignal).to.equal(first.shutdownSignal);
  });

  it('sees the same request, and does not extend an app twice', async () => {
    const ended = gate();
    const server = await serveWith((ctx) => {
      second.onEnd(() => ended.open(first.currentCtx() === ctx));
      ctx.body = second.withState({ a: 1 }, () => first.withState({ b: 2 }, () => ctx.state));
    });
    const { handleRequest } = server.app;
    expect(second.extend(server.app).handleRequest).to.equal(handleRequest);
    expect([(await send(server)).text, await ended]).to.eql(['{"a":1,"b":2}', true]);
  });

  it('sees a transaction that has no request, and detaches from it', async () => {
    const database = first.transactional({ root: () => 'pool', begin: (_, work) => work('tx') });
    const handles = await database.run(() => [database.get(), second.detach(database.get)]);
    expect(handles).to.eql(['tx', 'pool']);
  });

  it('runs one job after another with a mock that the first load has used', async () => {
    const ctx = { state: {} };
    const ends = [];
    for (const { onEnd, runInCtx } of [first, second]) {
      await runInCtx({ ctx }, () => {
        onEnd(() => ends.push('end'));
        ends.push('work');
      });
    }
    expect(ends).to.eql(['work', 'end', 'work', 'end']);
  });

  it('takes part in the one shutdown of the process', async () => {
    const { exited, lines } = startScript(`
      import { loadAgain } from '../test/support/loads.mjs';
      const second = loadAgain('koa-ambient');
      library.stopOnSignal(null, closePools);
      second.stopOnSignal(null, closePools);
      console.log(process.listenerCount('SIGTERM'));
      const alive = setInterval(() => {}, 1000);
      second.runInCtx({}, async () => {
        await once(second.shutdownSignal, 'abort');
        clearInterval(alive);
        console.log('job');
      });
      process.kill(process.pid, 'SIGTERM');`);
    expect([await exited, lines]).to.eql([0, ['1', 'job', 'pools']]);
  });
});

describe('another version of the package', () => {
  it('is refused at once, with both versions and the fix', () => {
    const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
    const script = `globalThis[Symbol.for('koa-ambient')] = { version: '9.9.9' };
      try { require('koa-ambient') } catch (error) { console.log(error.message) }`;
    const message = run(process.execPath, ['-e', script]);
    for (const part of [version, '9.9.9', 'npm ls koa-ambient', 'peerDependencies']) {
      expect(message).to.include(part);
    }
  });
});
