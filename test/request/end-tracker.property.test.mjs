import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import fc from 'fast-check';
import { drain, onEnd, perRequest, waitUntil } from 'koa-ambient';
import { captureTimers, connect, gate, serveWith } from '../support/http.mjs';

const EVENTS = ['settle', 'close', 'body', 'work', 'more work', 'create', 'hook', 'late hook'];

const plan = fc.record({
  order: fc.shuffledSubarray(EVENTS, { minLength: EVENTS.length }),
  disconnects: fc.boolean(),
  throws: fc.boolean(),
  /** Which of the request's parts use a value before they wait, and which afterwards. */
  early: fc.subarray(EVENTS),
  late: fc.subarray(EVENTS),
  hookFirst: fc.boolean(),
});

/** Plays one request whose parts finish in the planned order, and gives what happened. */
async function play(server, { order, disconnects, throws, early, late, hookFirst }) {
  const gates = Object.fromEntries(EVENTS.map((event) => [event, gate()]));
  const [made, faults, hooks, running] = [[], [], [], new Set()];
  const make = () => {
    const value = { disposals: 0 };
    made.push(value);
    return value;
  };
  const dispose = (value) => {
    value.disposals++;
  };
  const connection = perRequest(make, { dispose });

  /** A part of the request that we know to be running until its event comes. */
  async function part(event) {
    running.add(event);
    try {
      const values = early.includes(event) ? [connection.get()] : [];
      await gates[event];
      // A factory that was not awaited keeps only the values that it had already used.
      if (late.includes(event) && (event !== 'create' || values[0])) values.push(connection.get());
      if (values.some(({ disposals }) => disposals > 0)) faults.push(`taken from ${event}`);
    } catch (error) {
      faults.push(`${event}: ${error.message}`);
    }
    running.delete(event);
  }

  const hook = () => {
    hooks.push([...running].filter((event) => event !== 'create'));
    onEnd(() => part('late hook'));
    return part('hook');
  };
  const slow = perRequest(() => part('create').then(make), { dispose });
  const arrived = gate();
  server.handle = async (ctx) => {
    if (hookFirst) onEnd(hook);
    const destroy = (error, done) => {
      closing.then(() => done(error));
    };
    const closing = part('body');
    ctx.body = new PassThrough({ destroy }).on('error', () => {});
    waitUntil(part('work').then(() => waitUntil(part('more work'))));
    slow.get();
    if (!hookFirst) onEnd(hook);
    running.add('close');
    ctx.res.on('close', () => running.delete('close'));
    arrived.open(ctx);
    await part('settle');
    if (throws) ctx.throw(400);
  };

  const client = connect(server).resume();
  const { res, body } = await arrived;
  for (const event of order) {
    if (event === 'close' && !disconnects) body.end('text');
    if (event === 'close' && disconnects && !res.closed) {
      client.destroy();
      await once(res, 'close');
    }
    gates[event].open();
    await tick();
    await tick();
  }
  await drain({ app: server.app });
  client.destroy();
  return { faults, hooks, running: [...running], disposals: made.map((it) => it.disposals) };
}

describe('in whatever order a request finishes', () => {
  it('nothing is taken from running code, and what was made is released once', async () => {
    // The 2-second limit for a body must not overtake the plan on a busy machine.
    captureTimers(2000);
    const server = await serveWith((ctx) => server.handle(ctx));
    const property = fc.asyncProperty(plan, async (plan) => {
      const { disposals, ...seen } = await play(server, plan);
      expect(seen).to.eql({ faults: [], hooks: [[]], running: [] });
      expect([...new Set(disposals)]).to.eql([1]);
    });
    await fc.assert(property, { seed: 5, numRuns: Number(process.env.PROPERTY_RUNS ?? 500) });
  });
});
