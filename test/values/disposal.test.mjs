import { AsyncResource } from 'node:async_hooks';
import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { drain, onEnd, perRequest, waitUntil } from 'koa-ambient';
import { job } from '../support/contract.mjs';
import {
  captureTimers,
  connect,
  gate,
  isPending,
  send,
  serveWith,
  until,
} from '../support/http.mjs';

describe('the clean-up', () => {
  let log;
  beforeEach(() => {
    log = [];
  });

  it('waits for a callback that another callback adds before it goes on', async () => {
    await job(() => {
      onEnd(() => log.push('added first'));
      onEnd(() => onEnd(() => nextTurn().then(() => log.push('added during clean-up'))));
    });
    expect(log).to.eql(['added during clean-up', 'added first']);
  });

  it('makes drain() wait for a callback that is added after the end', async () => {
    const finish = gate();
    const [app, addCallback] = await job(({ app }) => [app, AsyncResource.bind(onEnd)]);
    addCallback(() => finish);
    const drained = drain({ app });
    expect(await isPending(drained)).to.equal(true);
    finish.open();
    await drained;
  });

  it('disposes of the values that a callback creates in reverse order', async () => {
    const dispose = (name) => log.push(name);
    const values = ['first', 'second'].map((name) => perRequest(() => name, { dispose }));
    await job(() => onEnd(() => values.map((value) => value.get())));
    expect(log).to.eql(['second', 'first']);
  });

  it('disposes of the dependents of a value in reverse order, and then of the value', async () => {
    const dispose = (name) => log.push(name);
    const connection = perRequest(() => 'connection', { dispose });
    const createDependent = (name) => async () => {
      await null;
      connection.get();
      return name;
    };
    const values = ['first', 'second'].map((name) =>
      perRequest(createDependent(name), { dispose }),
    );
    await job(() => Promise.all(values.map((value) => value.get())));
    expect(log).to.eql(['second', 'first', 'connection']);
  });

  it('waits for a factory that a callback starts after endTimeout', async () => {
    const [started, connected] = [gate(), gate()];
    const connect = () => {
      started.open();
      return connected;
    };
    const connection = perRequest(connect, { dispose: () => log.push('released') });
    const handle = () => {
      waitUntil(gate());
      onEnd(() => {
        connection.get();
      });
    };
    const server = await serveWith(handle, {}, { endTimeout: 1 });
    await send(server);
    await started;
    const drained = drain({ app: server.app });
    expect(await isPending(drained)).to.equal(true);
    connected.open();
    await drained;
    expect(log).to.eql(['released']);
  });

  it('prepares no warning about a stuck request if endTimeout is set', async () => {
    const warningTimers = captureTimers(30_000);
    const handle = (ctx) => {
      ctx.res.end();
      return gate();
    };
    const server = await serveWith(handle, {}, { endTimeout: 1 });
    const [[error]] = await Promise.all([once(server.app, 'error'), send(server)]);
    expect([error.code, warningTimers.length]).to.eql(['ERR_END_TIMEOUT', 0]);
  });

  it('frees a pipelined request while its connection stays open', async () => {
    const requests = [];
    const server = await serveWith((ctx) => {
      requests.push(new WeakRef(ctx));
    });
    const client = connect(server, 'GET / HTTP/1.1\r\nHost: test\r\n\r\n'.repeat(3)).resume();
    server.keepAliveTimeout = 0;
    await until(() => {
      globalThis.gc();
      return requests.length === 3 && !requests[1].deref();
    });
    expect(client.destroyed).to.equal(false);
  });
});
