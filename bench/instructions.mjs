// Counts a server's instructions for each request, outside the kernel. Unlike a time, the count
// depends little on what else the machine is doing.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { APPS } from './apps.mjs';
import { connect, load } from './load.mjs';
import { printHeading, printRow } from './stats.mjs';

const CONNECTIONS = 16;
/** With fewer, V8 may still be optimizing the app during the count, which adds about 1%. */
const WARM_UP_REQUESTS = 50_000;
const COUNTED_REQUESTS = 8_000;
/** Few enough that a server under Valgrind answers them within the time limit of `load`. */
const BURST_REQUESTS = 2_000;

/** These remove the sources of chance: background threads, a growing young heap, and seeds. */
const NODE_FLAGS = [
  '--single-threaded',
  '--min-semi-space-size=16',
  '--hash-seed=1',
  '--random-seed=1',
  // V8 takes a slow process for an idle one, and starts a full collection from a timer. On a busy
  // machine, that can double the count.
  '--no-memory-reducer',
];

const APP_NAMES = ['state', 'typical'];
const KINDS = ['ours', 'bare', 'storage'];

/** `names` selects apps and kinds of server. For example, `state ours` takes a single count. */
export default async function benchInstructions(...names) {
  const known = [...APP_NAMES, ...KINDS];
  if (!names.every((name) => known.includes(name))) {
    throw new Error(`Name any of: ${known.join(', ')}`);
  }

  printHeading('Work', 'Server', 'Instructions', 'Ratio to ours');
  for (const app of select(APP_NAMES, names)) {
    const { peers, works } = APPS[app];
    const [work, request] = Object.entries(works).find(([, { method }]) => method !== 'POST');
    const counts = {};
    for (const kind of select(KINDS, names)) {
      counts[kind] = await instructionsPerRequest(kind, app, request);
      const ratio = kind !== 'ours' && counts.ours ? (counts[kind] / counts.ours).toFixed(3) : '';
      printRow(work, peers[kind]?.peerName ?? 'ours', counts[kind].toLocaleString('en'), ratio);
    }
  }
}

/** The choices that are named, or all of them if none is. */
function select(choices, names) {
  const named = choices.filter((choice) => names.includes(choice));
  return named.length > 0 ? named : choices;
}

async function instructionsPerRequest(kind, app, request) {
  const folder = mkdtempSync(join(tmpdir(), 'callgrind-'));
  const profile = join(folder, 'profile');
  const server = forkUnderCallgrind([kind, app], profile);
  const tellCallgrind = (command) =>
    execFileSync('callgrind_control', [command, String(server.pid)], { stdio: 'pipe' });
  let sockets = [];
  try {
    const [port] = await once(server, 'message');
    sockets = await connect(port, CONNECTIONS);
    await loadInBursts(sockets, WARM_UP_REQUESTS, request);
    tellCallgrind('--instr=on');
    await loadInBursts(sockets, COUNTED_REQUESTS, request);
    tellCallgrind('--dump');
    // Callgrind numbers its dumps.
    const { total } = /^totals: (?<total>\d+)/m.exec(readFileSync(`${profile}.1`, 'utf8')).groups;
    return Math.round(total / COUNTED_REQUESTS);
  } finally {
    for (const socket of sockets) socket.destroy();
    if (server.pid && server.kill()) await once(server, 'exit');
    rmSync(folder, { recursive: true });
  }
}

function forkUnderCallgrind(args, profile) {
  const options = ['--tool=callgrind', '--instr-atstart=no', `--callgrind-out-file=${profile}`];
  return fork(new URL('server.mjs', import.meta.url), args, {
    execPath: 'valgrind',
    execArgv: ['--quiet', ...options, process.execPath, ...NODE_FLAGS],
  });
}

async function loadInBursts(sockets, amount, request) {
  for (let sent = 0; sent < amount; sent += BURST_REQUESTS) {
    await load(sockets, BURST_REQUESTS, request);
  }
}
