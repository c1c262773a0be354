import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { PassThrough, Readable, Stream } from 'node:stream';
import { createGzip } from 'node:zlib';
import { expect } from 'chai';
import { drain, onEnd, perRequest } from 'koa-ambient';
import userland from 'readable-stream';
import {
  captureTimers,
  connect,
  gate,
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
    }
  }

  /** Serves a generator that sees a client disconnect, calls `before(ctx)`, and waits forever. */
  async function disconnectFromStuckBody(before) {
    const stuck = gate();
    const server = await serveWith((ctx) => {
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
    });
    const client = connect(server);
    await stuck;
    return server.app;
  }

  it('holds the end for 2 seconds at most, also for a value that it first asks for then', async () => {
    const timers = captureTimers();
    const log = [];
    const connection = perRequest(() => 1, { dispose: () => log.push('released') });
    const app = await disconnectFromStuckBody(() => log.push(connection.get()));
    timers.fire();
    await drain({ app });
    expect(log).to.eql([1, 'released']);
    expect(timers[0].delay).to.be.within(1, 2000);
  });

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
