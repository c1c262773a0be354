import { fork } from 'node:child_process';
import { once } from 'node:events';
import { APPS } from './apps.mjs';
import { connect, load } from './load.mjs';
import { COMPARISON, printComparison, printHeading } from './stats.mjs';

const PROCESSES = Number(process.env.PROCESSES ?? 5);
const CONNECTIONS = 50;
/** With fewer, V8 is still compiling during the measurement. */
const WARM_UP_REQUESTS = 30_000;
const BURST_REQUESTS = 200;
/** Otherwise V8 sizes the young heap by what was loaded at start-up, which shifts a time by 15%. */
const NODE_FLAGS = ['--min-semi-space-size=16'];

export default async function benchHttp(filter = '') {
  printHeading(...COMPARISON);
  for (const [name, { peers, works }] of Object.entries(APPS)) {
    if (!Object.keys(works).some((work) => work.includes(filter))) continue;
    const runs = [];
    while (runs.length < PROCESSES) runs.push(await cpuPerRequest(name));
    for (const work in works) {
      const timesOf = (kind) => runs.map((run) => run[work][kind]);
      for (const kind in peers) {
        printComparison({ work, ...peers[kind] }, timesOf(kind), timesOf('ours'));
      }
    }
  }
}

/**
 * Microseconds of CPU time, user and system, for each request to a fresh server of each kind: by
 * work and kind. The servers take turns in short bursts, so that the machine's drift hits all alike.
 */
async function cpuPerRequest(name) {
  const { bursts, peers, works } = APPS[name];
  const kinds = ['ours', ...Object.keys(peers)];
  const children = kinds.map((kind) =>
    fork(new URL('server.mjs', import.meta.url), [kind, name], { execArgv: NODE_FLAGS }),
  );
  let sockets = [];
  try {
    sockets = await Promise.all(
      children.map(async (child) => connect((await once(child, 'message'))[0], CONNECTIONS)),
    );
    const requests = Object.values(works);
    for (let sent = 0; sent < WARM_UP_REQUESTS; sent += BURST_REQUESTS) {
      const request = requests[(sent / BURST_REQUESTS) % requests.length];
      await Promise.all(sockets.map((each) => load(each, BURST_REQUESTS, request)));
    }

    const times = {};
    for (const [work, request] of Object.entries(works)) {
      const before = await Promise.all(children.map(cpuTime));
      // Always in one order: a server that had two turns in a row would find its caches warm.
      for (let burst = 0; burst < bursts; burst++) {
        for (const each of sockets) await load(each, BURST_REQUESTS, request);
      }
      const after = await Promise.all(children.map(cpuTime));
      const perRequest = (index) => (after[index] - before[index]) / (bursts * BURST_REQUESTS);
      times[work] = Object.fromEntries(kinds.map((kind, index) => [kind, perRequest(index)]));
    }
    return times;
  } finally {
    for (const socket of sockets.flat()) socket.destroy();
    for (const child of children) child.kill();
  }
}

async function cpuTime(child) {
  child.send('cpu');
  const [{ user, system }] = await once(child, 'message');
  return user + system;
}
