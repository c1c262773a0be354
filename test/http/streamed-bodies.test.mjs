import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { PassThrough, pipeline, Readable, Stream } from 'node:stream';
import { createGzip } from 'node:zlib';
import { expect } from 'chai';
import { drain, onEnd, perRequest } from 'koa-ambient';
import userland from 'readable-stream';
import {
  captureTimers,
  connect,
  createApp,
  gate,
  isPending,
  send,
  serveWith,
  severalTurns,
  until,
} from '../support/http.mjs';
import { ABORTED, COMPLETE, KOA_3, outcomeOf, protocols } from '../support/outcome.mjs';

describe('a streamed body, after a client disconnect,', () => {
  const bodies = {
    'a generator': (ctx, rows) => {
      ctx.body = Readable.from(rows);
    },
    'a generator behind compression': (ctx, rows) => {
      ctx.body = Readable.from(rows);
      ctx.body = ctx.body.pipe(createGzip());
    },
    'a generator in a pipeline': (ctx, rows) => {
      ctx.body = pipeline(Readable.from(rows), new PassThrough(), createGzip(), () => {});
    },
    ...(KOA_3 && {
      'a stream of readable-stream 4': (ctx, rows) => {
        ctx.body = userland.Readable.from(rows);
      },
      'a web stream': (ctx, rows) => {
        const pull = async (controller) => controller.enqueue((await rows.next()).value);
        ctx.body = new ReadableStream({ pull, cancel: () => rows.return() }, { highWaterMark: 0 });
      },
    }),
  };

  for (const [protocol, open] of Object.entries(protocols)) {
    for (const [kind, setBody] of Object.entries(bodies)) {
      it(`keeps its values through its query and its finally: ${kind} over ${protocol}`, async () => {
        // The 2-second limit must not overtake the generator on a busy machine.
        captureTimers(2000);
        const log = [];
        const connection = perRequest(() => 'connection', { dispose: () => log.push('released') });
        await outcomeOf(open, (ctx, client) => {
          async function* rows() {
            try {
              yield randomBytes(100);
              connection.get();
              client.destroy();
              await once(ctx.signal, 'abort');
              yield await severalTurns('row');
            } finally {
              await severalTurns();
              log.push(`closed the cursor on ${connection.get()}`);
            }
          }
          setBody(ctx, rows());
        });
        expect(log).to.eql(['closed the cursor on connection', 'released']);
      });

      it(`keeps its values beyond 2 seconds, while onEnd wakes it: ${kind} over ${protocol}`, async () => {
        const timers = captureTimers(2000);
        const log = [];
        const [connection, cursor] = ['connection', 'cursor'].map((name) =>
          perRequest(() => name, { dispose: () => log.push(`released the ${name}`) }),
        );
        const app = createApp().use((ctx) => {
          const woken = gate();
          onEnd(woken.open);
          async function* rows() {
            try {
              yield randomBytes(100);
              connection.get();
              client.destroy();
              await woken;
              yield await severalTurns('row');
            } finally {
              log.push(`used the ${connection.get()} and the ${cursor.get()}`);
            }
          }
          setBody(ctx, rows());
        });
        const client = await open(app);
        await timers.started;
        await severalTurns();
        timers.fire();
        await drain({ app });
        expect(log).to.eql([
          'used the connection and the cursor',
          'released the connection',
          'released the cursor',
        ]);
      });
    }
  }

  it('waits for a source that is piped into the body, but not for one that feeds many', async () => {
    captureTimers(2000);
    for (const source of [new PassThrough(), new Readable({ read() {} })]) {
      const ended = outcomeOf(protocols['HTTP/1.1'], (ctx) => {
        ctx.body = source.pipe(new PassThrough());
        ctx.req.socket.destroy();
      });
      if (!source.writable) {
        await until(() => source.listenerCount('close') > 0);
        expect(await isPending(ended)).to.equal(true);
        source.destroy();
      }
      expect(await ended).to.eql(ABORTED);
    }
  });

  /** Serves a generator that sees a client disconnect, calls `before(ctx)`, and waits forever. */
  async function disconnectFromStuckBody(before, options) {
    const stuck = gate();
    const server = await serveWith(
      (ctx) => {
        async function* rows() {
          yield 'row';
          client.destroy();
          await once(ctx.res, 'close');
          await severalTurns();
          await before(ctx);
          stuck.open();
          await gate();
        }
        ctx.body = Readable.from(rows());
      },
      {},
      options,
    );
    const client = connect(server);
    await stuck;
    return server.app;
  }

  it('ends the request after 2 seconds, with no error, if it has no value to dispose of', async () => {
    const timers = captureTimers();
    const outcomes = [];
    const app = await disconnectFromStuckBody(() => onEnd((outcome) => outcomes.push(outcome)));
    timers.fire();
    await drain({ app });
    expect([timers.map(({ delay }) => delay), outcomes]).to.eql([[2000], [ABORTED]]);
    expect(app.errors.filter(({ code }) => code === 'ERR_END_TIMEOUT')).to.eql([]);
  });

  for (const [endTimeout, limit] of [
    [undefined, 30_000],
    [5000, 5000],
  ]) {
    it(`gives up on a generator that nothing wakes, after ${limit} ms`, async () => {
      const grace = captureTimers(2000);
      const rest = captureTimers(limit - 2000);
      const codes = [];
      const connection = perRequest(() => 1, { dispose: (_, { error }) => codes.push(error.code) });
      const app = await disconnectFromStuckBody(connection.get, { endTimeout });
      grace.fire();
      await rest.started;
      expect([await severalTurns(codes), rest[0].hasRef()]).to.eql([[], true]);
      rest.fire();
      await drain({ app });
      expect(codes).to.eql(['ERR_END_TIMEOUT']);
      expect(app.errors.filter(({ code }) => code === 'ERR_END_TIMEOUT')).to.have.length(1);
    });
  }

  it('keeps the process alive only where something waits for the end', async () => {
    const timers = captureTimers(2000);
    const isAlive = [];
    const app = await disconnectFromStuckBody(() => {
      isAlive.push(timers[0].hasRef());
      onEnd(() => {});
      isAlive.push(timers[0].hasRef());
    });
    timers.fire();
    await drain({ app });
    expect(isAlive).to.eql([false, true]);
  });
});

describe('a generator in a pipeline, on HEAD,', () => {
  it('keeps its values until it has stopped', async () => {
    captureTimers(2000);
    const log = [];
    const connection = perRequest(() => 'used', { dispose: () => log.push('released') });
    async function* rows() {
      try {
        for (;;) yield await severalTurns(connection.get());
      } finally {
        log.push(await severalTurns().then(connection.get));
      }
    }
    await outcomeOf(
      (app) => protocols['HTTP/1.1'](app, 'HEAD'),
      async (ctx) => {
        ctx.body = pipeline(Readable.from(rows()), createGzip(), () => {});
        await until(connection.peek);
      },
    );
    expect(log).to.eql(['used', 'released']);
  });
});

describe('a web stream that Koa does not read', () => {
  const ways = {
    'on HEAD': () => {},
    'with the status 304': (ctx) => {
      ctx.status = 304;
    },
    'after a throw': (ctx) => ctx.throw(409),
    'when it is replaced': (ctx) => {
      ctx.body = 'text';
    },
    'after a client disconnect': (ctx, client) => {
      client.destroy();
      return once(ctx.signal, 'abort');
    },
  };
  const kinds = { 'by itself': (stream) => stream, 'in a Response': (it) => new Response(it) };

  for (const [way, finish] of Object.entries(KOA_3 ? ways : {})) {
    for (const [kind, wrap] of Object.entries(kinds)) {
      it(`keeps its values until cancel() has finished: ${kind}, ${way}`, async () => {
        captureTimers(2000);
        const method = way === 'on HEAD' ? 'HEAD' : 'GET';
        for (const open of Object.values(protocols)) {
          const log = [];
          const connection = perRequest(() => 'used', { dispose: () => log.push('released') });
          await outcomeOf(
            (app) => open(app, method),
            (ctx, client) => {
              connection.get();
              const cancel = () => severalTurns().then(() => log.push(connection.get()));
              ctx.body = wrap(new ReadableStream({ cancel }));
              return finish(ctx, client);
            },
          );
          expect(log).to.eql(['used', 'released']);
        }
      });
    }
  }
});

describe('a body that ctx.signal aborts', () => {
  let stream;
  function file({ signal }) {
    stream = createReadStream(process.execPath, { signal });
    return stream;
  }
  const ways = {
    'made after the client disconnect': async (ctx, disconnect) => {
      await disconnect();
      ctx.body = file(ctx);
    },
    'made before the client disconnect': async (ctx, disconnect) => {
      ctx.body = file(ctx);
      await disconnect();
    },
    'piped into res': async (ctx, disconnect) => {
      ctx.respond = false;
      await disconnect();
      file(ctx).pipe(ctx.res);
    },
  };

  for (const [protocol, open] of Object.entries(protocols)) {
    for (const [way, handle] of Object.entries(ways)) {
      it(`does not end the process: ${way}, over ${protocol}`, async () => {
        const outcome = await outcomeOf(open, async (ctx, client) => {
          await handle(ctx, () => {
            client.destroy();
            return once(ctx.signal, 'abort');
          });
          // Not `once`, whose `error` listener would prevent the crash that this test looks for.
          await until(() => stream.closed);
        });
        expect(outcome).to.eql(ABORTED);
      });
    }
  }
});

describe('a streamed body that is complete', () => {
  it('holds the end until it has closed', async () => {
    captureTimers(2000);
    const log = [];
    const server = await serveWith((ctx) => {
      onEnd(() => log.push('hook'));
      const responseClosed = once(ctx.res, 'close');
      const destroy = async (error, done) => {
        await responseClosed;
        await severalTurns();
        log.push('closed');
        done(error);
      };
      ctx.body = new PassThrough({ destroy }).end('text');
    });
    await send(server);
    await drain({ app: server.app });
    expect(log).to.eql(['closed', 'hook']);
  });

  it('ends the request even if it never says that it has closed', async () => {
    const old = () => {
      const stream = Object.assign(new Stream(), { readable: true });
      setTimeout(() => {
        stream.emit('data', 'text');
        stream.emit('end');
      }, 10);
      return stream;
    };
    const silent = () => new PassThrough({ emitClose: false, autoDestroy: false }).end('text');
    for (const create of [old, silent]) {
      const handle = (ctx) => {
        ctx.body = create();
      };
      expect(await outcomeOf(protocols['HTTP/1.1'], handle)).to.eql(COMPLETE);
    }
  });
});

describe('a stream that is piped to many clients', () => {
  it('has no listener of ours for each client that has gone', async () => {
    const timers = captureTimers(2000);
    const hub = new PassThrough();
    const counts = () => [hub.listenerCount('close'), hub.listenerCount('error')];
    let closed;
    let ended = 0;
    const server = await serveWith((ctx) => {
      ctx.respond = false;
      onEnd(() => ended++);
      once(ctx.res, 'close').then(closed.open);
      hub.pipe(ctx.res);
      ctx.req.socket.destroy();
    });
    for (let count = 0; count < 30; count++) {
      closed = gate();
      connect(server);
      await closed;
    }
    expect([counts(), ended]).to.eql([[1, 1], 0]);
    timers.fire();
    await drain({ app: server.app });
    expect([counts(), ended]).to.eql([[0, 0], 30]);
  });
});
