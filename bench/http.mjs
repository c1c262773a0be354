import assert from 'node:assert';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import autocannon from 'autocannon';
import { alternate, COMPARISON, printComparison, printHeading } from './stats.mjs';
import { CHROME } from './traffic.mjs';

const PROCESSES = 15;
const WARM_UP_REQUESTS = 20_000;
const BURSTS = 10;
const BURST_REQUESTS = 4000;
const TIME_LIMIT_MS = 60_000;

const WORKS = {
  state: {
    work: 'a request that reads the state',
    body: 'ann',
    peers: {
      storage: { peerName: 'Koa, `asyncLocalStorage`', target: 0.95 },
      bare: { peerName: 'Koa, no async context' },
      fastify: { peerName: 'Fastify, `@fastify/request-context`' },
    },
  },
  full: {
    work: 'a request that also negotiates and reads `ip`',
    body: 'ann html,en,gzip 203.0.113.7',
    peers: {
      storage: { peerName: 'Koa, `asyncLocalStorage`, proxy-addr', target: 1.3 },
      bare: { peerName: 'Koa, no async context, proxy-addr' },
    },
  },
};

export default async function benchHttp(filter = '') {
  printHeading(...COMPARISON);
  for (const [name, { work, body, peers }] of Object.entries(WORKS)) {
    if (!work.includes(filter)) continue;
    const kinds = ['ours', ...Object.keys(peers)];
    const runs = [];
    while (runs.length < PROCESSES) runs.push(await cpuPerRequest(kinds, name, body));
    const timesOf = (kind) => runs.map((run) => run[kind]);
    for (const kind in peers)
      printComparison({ work, ...peers[kind] }, timesOf(kind), timesOf('ours'));
  }
}

/**
 * Microseconds of CPU time, user and system, for each request to a fresh server of each kind. They
 * take turns in short bursts, so that the machine's drift hits all alike.
 */
async function cpuPerRequest(kinds, work, body) {
  const servers = {};
  try {
    for (const kind of kinds) {
      const child = fork(new URL('server.mjs', import.meta.url), [kind, work]);
      servers[kind] = { child };
      [servers[kind].port] = await once(child, 'message');
      await load(servers[kind].port, WARM_UP_REQUESTS, body);
    }
    const times = await alternate(BURSTS, kinds, async (kind) => {
      const { child, port } = servers[kind];
      const before = await cpuTime(child);
      await load(port, BURST_REQUESTS, body);
      return ((await cpuTime(child)) - before) / BURST_REQUESTS;
    });
    const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
    return Object.fromEntries(kinds.map((kind) => [kind, mean(times[kind])]));
  } finally {
    for (const { child } of Object.values(servers)) child.kill();
  }
}

async function cpuTime(child) {
  child.send('cpu');
  const [{ user, system }] = await once(child, 'message');
  return user + system;
}

async function load(port, amount, expectBody) {
  const headers = { ...CHROME, 'x-forwarded-for': '203.0.113.7, 10.0.0.2' };
  const url = `http://127.0.0.1:${port}`;
  const run = autocannon({
    url,
    headers,
    amount,
    expectBody,
    connections: 50,
    sampleInt: 50,
    bailout: 1,
  });
  const limit = setTimeout(() => run.stop(), TIME_LIMIT_MS);
  const result = await run;
  clearTimeout(limit);
  assert.deepEqual([result['2xx'], result.mismatches], [amount, 0]);
}
