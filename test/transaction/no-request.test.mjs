// test/support/contract.mjs has the commits and rollbacks of a transaction with no request.
import { AsyncResource } from 'node:async_hooks';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import { drain, onEnd, tryCurrentCtx, waitUntil } from 'koa-ambient';
import { codeOf, fail, job } from '../support/contract.mjs';
import { standIn } from '../support/drivers.mjs';
import { createApp, gate, isPending, replace, send, serveWith } from '../support/http.mjs';
import { boom } from '../support/outcome.mjs';
import { run as runCommand } from '../support/system.mjs';

/**
 * `drain()` waits for the whole process, in which other tests leave requests stuck on purpose. If it
 * never resolves, the new process fails because of its unsettled `await`.
 */
function itInNewProcess(title, test) {
  const script = `
    import { setImmediate as tick } from 'node:timers/promises';
    import { expect } from 'chai';
    import { drain } from 'koa-ambient';
    import { job } from './test/support/contract.mjs';
    import { standIn } from './test/support/drivers.mjs';
    import { createApp, gate, isPending } from './test/support/http.mjs';
    await (${test})();`;
  it(title, () => void runCommand(process.execPath, ['--input-type=module', '-e', script]));
}

describe('a transaction with no request', () => {
  itInNewProcess(
    'makes drain() wait, also for its afterCommit callbacks, unless that is for one app',
    async () => {
      const [{ database, log }, worked, mailed] = [standIn(), gate(), gate()];
      const running = database.run(() => {
        database.afterCommit(() => mailed);
        return worked;
      });
      const drained = drain();
      await drain({ app: createApp() });
      expect(await isPending(drained)).to.equal(true);
      worked.open();
      expect([await isPending(running), await isPending(drained)]).to.eql([true, true]);
      mailed.open();
      await Promise.all([running, drained]);
      expect(log).to.eql(['begin', 'commit']);
    },
  );

  itInNewProcess(
    'is not waited for by a drain() inside it, which still waits for other work',
    async () => {
      const { run, savepoint, outside, afterCommit } = standIn().database;
      const finish = gate();
      const other = job(() => finish);
      const running = Promise.all([
        run(() => savepoint(drain)),
        run(() => outside(() => run(drain))),
        run(() => afterCommit(drain)),
      ]);
      expect(await isPending(running)).to.equal(true);
      finish.open();
      await Promise.all([running, other]);
    },
  );

  itInNewProcess('is waited for by a drain() in the late code of an earlier one', async () => {
    const { run } = standIn().database;
    const [ended, finish] = [gate(), gate()];
    let drained;
    await run(() => {
      drained = ended.then(() => drain());
    });
    const second = run(() => finish);
    ended.open();
    expect(await isPending(drained)).to.equal(true);
    finish.open();
    await Promise.all([second, drained]);
  });

  it("prints a callback's error, and runs the other callbacks", async () => {
    const [printed, { run, afterCommit }] = [[], standIn().database];
    replace(console, 'error', (error) => printed.push(error));
    await run(() => {
      afterCommit(fail);
      afterCommit(() => printed.push('next'));
    });
    expect(printed).to.eql([boom, 'next']);
  });

  itInNewProcess(
    'lets afterCommit run at once outside a transaction, where drain() waits for it',
    async () => {
      const log = [];
      standIn().database.afterCommit(async () => {
        log.push('started');
        for (let turn = 0; turn < 5; turn++) await tick();
        log.push('finished');
      });
      expect(log).to.eql(['started']);
      await drain();
      expect(log).to.eql(['started', 'finished']);
    },
  );

  it('has no ctx', async () => {
    await standIn().database.run(async () => {
      expect(tryCurrentCtx()).to.equal(undefined);
      for (const use of [() => onEnd(() => {}), () => waitUntil(tick())]) {
        expect(await codeOf(use)).to.equal('ERR_NO_CTX');
      }
    });
  });

  it('runs its work with no request, although the driver calls it from one', async () => {
    const inRequest = await job(() => AsyncResource.bind((work) => work('tx')));
    const { run, get } = standIn({ begin: (_, work) => inRequest(work) }).database;
    expect(await run(() => [get(), tryCurrentCtx()])).to.eql(['tx', undefined]);
  });

  it('is not inherited by the requests of a server that was started in it', async () => {
    const { database, root } = standIn();
    const handle = (ctx) => {
      ctx.body = String(database.get() === root);
    };
    const { text } = await database.run(async () => send(await serveWith(handle)));
    expect(text).to.equal('true');
  });
});
