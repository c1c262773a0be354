import { createHash } from 'node:crypto';
import http from 'node:http';
import { Readable } from 'node:stream';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import fc from 'fast-check';
import Koa from 'koa';
import { drain, extend, onEnd } from 'koa-ambient';
import userland from 'readable-stream';
import { gate, hurry, serve, serveHttp2 } from '../support/http.mjs';
import { KOA_3 } from '../support/outcome.mjs';

/** More than the window of HTTP/2, so that a write stays pending. */
const LARGE = Buffer.alloc(200_000, 'large');

const STREAMS = {
  stream: (chunks) => Readable.from(chunks),
  ...(KOA_3 && {
    'readable-stream': (chunks) => userland.Readable.from(chunks),
    'web stream': (chunks) => Readable.toWeb(Readable.from(chunks)),
  }),
};
const VALUES = { text: 'text', large: LARGE, json: { a: 1 }, empty: null };

const bytesOf = (body) => (body === 'large' ? LARGE : body);
const byHand = (answer) => (ctx, plan, chunks) => {
  ctx.respond = false;
  ctx.status = 200;
  answer(ctx.res, bytesOf(plan.body), chunks);
};

/** Who ends the response, and how. */
const ANSWERS = {
  'Koa, with a value': (ctx, { body }) => {
    ctx.body = VALUES[body];
  },
  'Koa, with a stream': (ctx, { stream }, chunks) => {
    ctx.body = STREAMS[stream](chunks);
  },
  end: byHand((res, bytes) => res.end(bytes)),
  'write with a length, then end': byHand((res, bytes) => {
    res.setHeader('Content-Length', bytes.length);
    res.write(bytes, () => res.end());
  }),
  'end, then close': byHand((res, bytes) => {
    res.end(bytes);
    if (res.stream) res.stream.close();
    else res.socket?.end();
  }),
  pipe: byHand((res, _, chunks) => {
    const source = Readable.from(chunks).on('error', (error) => res.destroy(error));
    source.pipe(res).on('close', () => source.destroy());
  }),
};

const oneOf = (...values) => fc.constantFrom(...values);
const MOMENTS = ['never', 'first', 'after the answer', 'after the close'];

const plans = fc.record({
  method: oneOf('GET', 'GET', 'HEAD', 'POST'),
  reads: oneOf('nothing', 'all'),
  answer: oneOf(...Object.keys(ANSWERS)),
  body: oneOf(...Object.keys(VALUES)),
  stream: oneOf(...Object.keys(STREAMS)),
  // Koa 2 leaves the response open where a stream fails midway.
  failure: oneOf('none', 'none', 'throw', 'late throw', 'first chunk', KOA_3 ? 'midway' : 'none'),
  disconnect: oneOf('never', 'never', 'on arrival', 'before the answer', 'at the head'),
  cancels: fc.boolean(),
  lingers: fc.boolean(),
  hook: oneOf(...MOMENTS),
  signal: oneOf(...MOMENTS),
});

/** Over HTTP/2 Koa finds the response to a HEAD unwritable, and then often sends none. */
const isHeadAnswered = ({ answer, failure }) =>
  failure === 'none' && (answer.startsWith('end') || (KOA_3 && answer.startsWith('Koa')));

/** Plays the handler's part. Only an extended app has `onEnd` callbacks and the signal. */
async function handle(ctx, { plan, leave, headSeen, asked, outcomes, signals }) {
  const reach = (moment) => {
    if (!ctx.app.isExtended) return;
    if (plan.hook === moment) onEnd((outcome) => outcomes.push(outcome));
    if (plan.signal === moment) signals.push(ctx.signal);
  };
  async function* chunks() {
    if (plan.failure === 'first chunk') throw new Error('planned');
    yield Buffer.from('first');
    if (plan.failure === 'midway') await headSeen.then(() => Promise.reject(new Error('planned')));
    yield LARGE;
  }

  const closed = new Promise((resolve) => (ctx.res.stream ?? ctx.res).on('close', resolve));
  closed.then(tick).then(() => {
    reach('after the close');
    asked.open();
  });
  reach('first');
  if (plan.disconnect === 'on arrival') leave();
  if (plan.disconnect === 'before the answer') {
    leave();
    await closed;
  }
  try {
    if (plan.reads === 'all' && plan.method !== 'HEAD') {
      await new Promise((done) => ctx.req.on('end', done).on('close', done).resume());
    }
    if (plan.failure === 'throw') throw new Error('planned');
    ANSWERS[plan.answer](ctx, plan, chunks());
  } finally {
    reach('after the answer');
  }
  if (plan.lingers) await tick();
  // Once a part has been sent, Koa leaves the rest to whoever began it.
  if (plan.failure === 'late throw' && (ctx.respond !== false || ctx.res.writableEnded)) {
    throw new Error('planned');
  }
}

/** Each gives a function that sends a request, and calls back with its status and its stream. */
const CLIENTS = {
  async 'HTTP/1.1'(app) {
    const { port } = (await serve(app)).address();
    return ({ method }, signal, onHead) =>
      http
        .request({ host: '127.0.0.1', port, method, signal, agent: false })
        .on('response', (res) => onHead(res.statusCode, res));
  },
  async 'HTTP/2'(app) {
    let [session, used] = [undefined, 0];
    return async ({ method, cancels }, signal, onHead) => {
      // Node counts the unsent bodies of reset streams against their session.
      if (used % 40 === 0) session = await serveHttp2(app);
      used++;
      const stream = session.request({ ':method': method }, cancels ? { signal } : {});
      if (!cancels) signal.addEventListener('abort', () => stream.destroy());
      return stream.on('response', (headers) => onHead(headers[':status'], stream));
    };
  },
};

async function start(connect, isExtended) {
  let run;
  const app = Object.assign(isExtended ? extend(new Koa()) : new Koa(), { isExtended });
  const request = await connect(app.on('error', () => {}).use((ctx) => handle(ctx, run)));

  return async (plan) => {
    const [leaving, hash] = [new AbortController(), createHash('md5')];
    const leave = () => leaving.abort();
    run = { plan, leave, headSeen: gate(), asked: gate(), outcomes: [], signals: [] };
    const seen = { status: undefined, isCut: false };
    const over = gate();
    const cut = () => {
      seen.isCut = true;
    };
    const req = await request(plan, leaving.signal, (status, body) => {
      seen.status = status;
      body
        .on('data', (chunk) => hash.update(chunk))
        .on('error', cut)
        .on('close', over.open);
      body.once('data', run.headSeen.open).on('close', run.headSeen.open);
      if (plan.disconnect === 'at the head') leave();
    });
    req.on('error', cut).on('close', () => {
      if (seen.status !== undefined) return;
      run.headSeen.open();
      over.open();
    });
    req.end(plan.method === 'POST' ? 'upload' : undefined);
    if (plan.method === 'HEAD') run.headSeen.open();
    await over;
    await run.asked;
    await drain({ app });
    return { ...run, seen: { ...seen, bytes: hash.digest('hex') } };
  };
}

describe('with and without extend', () => {
  for (const [protocol, connect] of Object.entries(CLIENTS)) {
    it(`a client gets the same over ${protocol}, each onEnd callback runs once, and drain resolves`, async () => {
      // This only saves time. The expectations hold whenever the timer fires.
      hurry(2000);
      const [plain, extended] = [await start(connect, false), await start(connect, true)];
      const property = fc.asyncProperty(plans, async (plan) => {
        fc.pre(protocol !== 'HTTP/2' || plan.method !== 'HEAD' || isHeadAnswered(plan));
        const { seen, outcomes, signals } = await extended(plan);
        if (plan.disconnect === 'never') expect(seen).to.eql((await plain(plan)).seen);
        expect(outcomes).to.have.length(plan.hook === 'never' ? 0 : 1);
        for (const { aborted } of outcomes) {
          for (const signal of signals) expect(signal.aborted).to.equal(aborted);
          if (plan.disconnect === 'before the answer') expect(aborted).to.equal(true);
          if (plan.disconnect === 'never' && plan.failure === 'none') {
            expect(aborted).to.equal(false);
          }
        }
      });
      const numRuns = Number(process.env.PROPERTY_RUNS ?? 400);
      // The time limit only serves to name a plan that hangs, before Mocha gives up.
      await fc.assert(property, { seed: 15, numRuns, timeout: 30_000, endOnFailure: true });
    });
  }
});
