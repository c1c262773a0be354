import { once } from 'node:events';
import { Readable } from 'node:stream';
import { setImmediate as tick, setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import DataLoader from 'dataloader';
import Koa from 'koa';
import { currentCtx, drain, onEnd, perRequest, runInCtx, withState } from 'koa-ambient';
import {
  connect,
  createApp,
  during,
  gate,
  heapAfterCollection,
  rejection,
  send,
  serveWith,
  severalTurns,
  until,
} from '../support/http.mjs';

/** A value like a pooled connection, and the log of what happens to it. */
function connections() {
  const log = [];
  let made = 0;
  const dispose = (client) => {
    client.released = true;
    log.push(`released ${client.id}`);
  };
  const create = () => {
    made++;
    return { id: made };
  };
  return { log, connection: perRequest(create, { dispose }) };
}

describe('perRequest()', () => {
  it('creates on first use, once for each request', async () => {
    const { log, connection } = connections();
    await runInCtx({}, () => expect(connection.peek()).to.equal(undefined));
    await runInCtx({}, () => expect(connection.get()).to.equal(connection.peek()));
    await runInCtx({}, () => expect(connection.get()).to.equal(connection.get()));
    expect(log).to.eql(['released 1', 'released 2']);
    expect(connection.peek()).to.equal(undefined);
  });

  it('keeps a connection after a client disconnect, until the handler has finished', async () => {
    const { log, connection } = connections();
    const server = await serveWith(async (ctx) => {
      connection.get();
      client.destroy();
      await once(ctx.res, 'close');
      await severalTurns();
      log.push(`used ${connection.get().id}`);
    });
    const client = connect(server);
    await until(() => log.length > 1);
    await drain({ app: server.app });
    expect(log).to.eql(['used 1', 'released 1']);
  });

  it('keeps it for a streamed body, and for listeners of the close', async () => {
    const { log, connection } = connections();
    async function* rows() {
      for (let n = 0; n < 3; n++) yield await severalTurns(connection.get().released ? 'x' : 'o');
    }
    const server = await serveWith((ctx) => {
      ctx.res.on('close', () => log.push(`used ${connection.get().id}`));
      ctx.body = Readable.from(rows());
    });
    expect((await send(server)).text).to.equal('ooo');
    await until(() => log.length > 1);
    expect(log).to.eql(['used 1', 'released 1']);
  });

  for (const usedBefore of [true, false]) {
    it(`throws ERR_CTX_ENDED after the request has ended, for a value that was ${usedBefore ? 'used' : 'not used'} before`, async () => {
      const { connection } = connections();
      const plain = perRequest(() => 'no dispose');
      const { late } = await during((ctx) => {
        if (usedBefore) connection.get();
        const late = once(ctx.res, 'close').then(() => {
          expect([connection.peek(), plain.get()]).to.eql([undefined, 'no dispose']);
          return connection.get();
        });
        return { late: rejection(late) };
      });
      expect(await late).to.have.property('code', 'ERR_CTX_ENDED');
    });
  }

  it('gives an onEnd callback the value until it is disposed of', async () => {
    const { log, connection } = connections();
    await runInCtx({}, () => {
      onEnd(() => log.push(connection.peek()));
      connection.get();
      onEnd(() => log.push(`used ${connection.get().id}`));
    });
    expect(log).to.eql(['used 1', 'released 1', undefined]);
  });

  it('creates a value again for an onEnd callback, and disposes of it when the callback has finished', async () => {
    const { log, connection } = connections();
    const use = () => sleep(1).then(() => log.push(`used ${connection.get().id}`));
    await runInCtx({}, () => {
      onEnd(use);
      onEnd(() => withState({}, () => use().then(use)));
      connection.get();
    });
    expect(log).to.eql(['released 1', 'used 2', 'used 2', 'released 2', 'used 3', 'released 3']);
  });

  for (const live of [true, false]) {
    it(`gives an onEnd callback a value that ${live ? 'is live' : 'was never made'}, through another value's factory`, async () => {
      const { log, connection } = connections();
      const repository = perRequest(() => sleep(1).then(connection.get));
      const session = perRequest(repository.get, { dispose: () => log.push('closed') });
      await runInCtx({}, () => {
        if (live) connection.get();
        onEnd(async () => log.push(`used ${(await session.get()).id}`));
      });
      expect(log).to.eql(['used 1', 'closed', 'released 1']);
    });
  }

  it('gives no onEnd callback a value that an earlier callback built on a released value', async () => {
    const { log, connection } = connections();
    const repository = perRequest(() => ({ client: connection.get() }));
    const use = () => log.push(`used ${repository.get().client.id}`);
    await runInCtx({}, () => [use, use].forEach(onEnd));
    expect(log).to.eql(['used 1', 'released 1', 'used 2', 'released 2']);
  });

  it('keeps a value without dispose that the handler made, whatever it was made from', async () => {
    const { log, connection } = connections();
    const user = perRequest(() => `loaded on ${connection.get().id}`);
    await runInCtx({}, () => {
      onEnd(() => log.push(user.get()));
      return user.get();
    });
    expect(log).to.eql(['released 1', 'loaded on 1']);
  });

  it('throws ERR_CTX_ENDED in a dispose function, and in code that outlives its onEnd callback', async () => {
    const { log, connection } = connections();
    const app = createApp();
    const other = perRequest(() => 1, { dispose: connection.get });
    let late;
    await runInCtx({ app }, () => {
      other.get();
      onEnd(() => {
        late = rejection(sleep(5).then(connection.get));
      });
    });
    expect([...app.errors, await late].map(({ code }) => code)).to.eql(
      Array(2).fill('ERR_CTX_ENDED'),
    );
    expect(log).to.eql([]);
  });

  it('keeps a value that one onEnd callback made for another that still uses it', async () => {
    const { log, connection } = connections();
    await runInCtx({}, () => {
      onEnd(() => {
        connection.get();
        onEnd(async () => {
          const client = connection.get();
          await sleep(10);
          log.push(client.released ? 'too late' : 'used');
        });
      });
    });
    expect(log).to.eql(['used', 'released 1']);
  });

  it('lets a factory that is still running when the request ends go on using its values', async () => {
    const { log, connection } = connections();
    const report = perRequest(async () => {
      connection.get();
      await sleep(10);
      log.push(`used ${connection.get().id}`);
    });
    await runInCtx({}, () => {
      report.get();
    });
    expect(log).to.eql(['used 1', 'released 1']);
  });

  it('keeps a pool of 2 alive when each request times out between two values', async () => {
    const waiting = [];
    let free = 2;
    const take = () => {
      if (free === 0) return new Promise((resolve) => waiting.push(resolve));
      free--;
      return 'connection';
    };
    const dispose = () => {
      const wake = waiting.shift();
      if (wake) wake();
      else free++;
    };
    const [reader, writer] = [perRequest(take, { dispose }), perRequest(take, { dispose })];
    const exhausted = gate();
    const server = await serveWith(async (ctx) => {
      reader.get();
      if (free === 0) exhausted.open();
      await exhausted;
      const written = Promise.resolve(writer.get()).then(() => 201);
      ctx.status = await Promise.race([written, sleep(20, 503)]);
    });
    const responses = await Promise.all([send(server), send(server)]);
    expect(responses.map(({ status }) => status)).to.include(503);
    await until(() => free === 2);
  });

  it('gives two tenants that load one id in one tick their own rows', async () => {
    const loader = perRequest(
      () => new DataLoader(async (ids) => ids.map((id) => `${currentCtx().path}/${id}`)),
    );
    const both = gate();
    let arrived = 0;
    const server = await serveWith(async (ctx) => {
      arrived++;
      if (arrived === 2) both.open();
      await both;
      ctx.body = await loader.get().load(7);
    });
    const responses = await Promise.all(['/a', '/b'].map((path) => send(server, { path })));
    expect(responses.map(({ text }) => text)).to.eql(['/a/7', '/b/7']);
  });

  it("creates from the request's own state", () =>
    runInCtx({ state: { user: 'ann' } }, async () => {
      const user = perRequest((ctx) => sleep(1).then(() => ({ ...ctx.state })));
      expect(await withState({ shop: 'south' }, user.get)).to.eql({ user: 'ann' });
    }));

  it('shares one creation, and forgets a failed one', () =>
    runInCtx({}, async (ctx) => {
      let tries = 0;
      const attempt = () => {
        tries++;
        if (tries % 2 === 1) ctx.throw(503);
        return tries;
      };
      const later = perRequest(async () => attempt());
      await Promise.all([rejection(later.get()), rejection(later.get())]);
      expect(await Promise.all([later.get(), later.get()])).to.eql([2, 2]);
      const atOnce = perRequest(attempt);
      expect(atOnce.get).to.throw('Service Unavailable');
      expect(atOnce.get()).to.equal(4);
    }));

  it('disposes of all that the factory made, and of nothing else', async () => {
    const disposed = [];
    let made = 0;
    const create = () => {
      made++;
      return made === 2 ? Promise.reject(new Error('failed')) : sleep(10, made);
    };
    const value = perRequest(create, { dispose: (...args) => disposed.push(args) });
    await runInCtx({}, async () => {
      await value.get();
      value.reset();
      await rejection(value.get());
      value.get();
      value.set('mine');
      expect(value.get()).to.equal('mine');
    });
    const outcome = { error: undefined, aborted: false };
    expect(disposed).to.eql([
      [1, outcome],
      [3, outcome],
    ]);
  });

  for (const awaited of [true, false]) {
    it(`disposes of a value before those it was made from, ${awaited ? 'made' : 'still being made'}`, async () => {
      const { log, connection } = connections();
      const begin = async () => sleep(10, connection.get());
      const transaction = perRequest(begin, {
        dispose: () => log.push(`rolled back ${connection.get().id}`),
      });
      await runInCtx({}, () => {
        const created = transaction.get();
        return awaited ? created : undefined;
      });
      expect(log).to.eql(['rolled back 1', 'released 1']);
    });
  }

  it('names a cycle, also between creations that began apart', () =>
    runInCtx({}, async () => {
      const self = perRequest(() => self.get());
      expect(self.get).to.throw(/cycle.*Move/);
      const a = perRequest(() => sleep(1).then(b.get));
      const b = perRequest(() => sleep(2).then(a.get));
      for (const error of await Promise.all([a.get(), b.get()].map(rejection))) {
        expect(error.message).to.include('cycle');
      }
    }));

  it('takes neither a shared value nor later use for a cycle', () =>
    runInCtx({}, async () => {
      const base = perRequest(() => sleep(1, 1));
      const [left, right] = [perRequest(base.get), perRequest(base.get)];
      const sum = perRequest(async () => (await left.get()) + (await right.get()));
      const lazy = perRequest(() => ({ later: sleep(1).then(() => lazy.get()) }));
      expect(await sum.get()).to.equal(2);
      expect(await lazy.get().later).to.equal(lazy.get());
    }));

  it('needs set() where it has no factory', () =>
    runInCtx({}, () => {
      const user = perRequest();
      expect(user.get).to.throw('Call set() first');
      user.set(undefined);
      expect(user.get()).to.equal(undefined);
    }));

  it('names its misuse', () => {
    expect(perRequest(() => 1).get)
      .to.throw()
      .with.property('code', 'ERR_NO_CTX');
    expect(() => perRequest({})).to.throw(TypeError, 'create cannot be');
    expect(() => perRequest(() => 1, { dispose: 1 })).to.throw(TypeError, 'dispose cannot be 1');
    expect(() => perRequest(() => 1, { close() {} })).to.throw(TypeError, 'unknown option close');
  });
});

describe('the cost of perRequest values', () => {
  it('does not grow with the number of paths between their factories', async () => {
    // There are 3 to the power of 40 paths, so a search of every path would never finish.
    const disposed = [];
    let layer = [];
    for (let depth = 0; depth < 40; depth++) {
      const below = layer;
      const create = async () => {
        await null;
        await Promise.all(below.map((value) => value.get()));
        return depth;
      };
      layer = [1, 2, 3].map(() => perRequest(create, { dispose: (it) => disposed.push(it) }));
    }
    await runInCtx({}, () => Promise.all(layer.map((value) => value.get())));
    expect(disposed).to.have.length(120);
    expect(disposed).to.eql(disposed.toSorted((a, b) => b - a));
  });

  it("does not grow with the number of an open request's error events", () => {
    const value = perRequest(() => 1);
    const app = new Koa().on('error', () => value.get());
    return runInCtx({ app }, async (ctx) => {
      async function emitErrors() {
        for (let count = 0; count < 10_000; count++) app.emit('error', null, ctx);
        await tick();
        return heapAfterCollection();
      }
      const before = await emitErrors();
      expect((await emitErrors()) - before).to.be.below(1_000_000);
    });
  });
});
