// A primary listens for as long as any of its workers does. When the last worker stops listening,
// the primary resets the connections that it has not passed on. So no worker may make its clients
// reconnect before then, and the primary tells the workers when that time has come.
import type { Cluster, Worker } from 'node:cluster';
import { once } from 'node:events';

// Node keeps a message whose `cmd` starts with `NODE_` away from the app's `message` listeners.
const PRIMARY_IS_STOPPING = 'NODE_KOA_AMBIENT_PRIMARY_IS_STOPPING';
const WORKER_STOPPED_LISTENING = 'NODE_KOA_AMBIENT_WORKER_STOPPED_LISTENING';
const ALL_STOPPED_LISTENING = 'NODE_KOA_AMBIENT_ALL_STOPPED_LISTENING';

/** Forwards `signal` to every worker, now and in future, and reports each one that fails. */
export function stopWorkers(signal: NodeJS.Signals, onFailure: (reason: string) => void): void {
  const workers = runningWorkers();
  for (const worker of workers) {
    send(worker, PRIMARY_IS_STOPPING);
    worker.process.kill(signal);
  }
  void Promise.all(workers.map(untilNotListening)).then(() => {
    for (const worker of workers) send(worker, ALL_STOPPED_LISTENING);
  });

  cluster().on('fork', (worker) => worker.process.kill(signal));
  cluster().on('exit', (worker, code, killedBy) => {
    // The signal kills a new worker before it has started any work.
    if (code === 0 || (killedBy === signal && !workers.includes(worker))) return;
    onFailure(`Worker ${worker.process.pid} exited with ${killedBy ?? code} during the shutdown`);
  });
}

export function runningWorkers(): Worker[] {
  const workers = Object.values(cluster().workers ?? {}) as Worker[];
  return workers.filter((worker) => !worker.isDead());
}

export async function untilWorkersExit(): Promise<void> {
  while (runningWorkers().length > 0) await once(cluster(), 'exit');
}

/**
 * Returns a function to call when this process has stopped listening. If the whole cluster is
 * stopping, that function waits up to `limitMs` for the other workers to do the same.
 */
export function followPrimary(beforeSignal: () => void): (limitMs: number) => Promise<void> {
  const { worker } = cluster();
  if (!worker) return () => Promise.resolve();
  let isPrimaryStopping = false;
  const announced = receive(worker, PRIMARY_IS_STOPPING).then(() => {
    isPrimaryStopping = true;
    beforeSignal();
  });
  const allStopped = receive(worker, ALL_STOPPED_LISTENING);

  return async function waitForOtherWorkers(limitMs) {
    void announced.then(() => send(worker, WORKER_STOPPED_LISTENING));
    if (!isPrimaryStopping) return;
    await Promise.race([allStopped, new Promise((done) => setTimeout(done, limitMs).unref())]);
  };
}

/** The channel to its primary would keep a worker alive. */
export function leavePrimary(): void {
  if (process.connected) cluster().worker?.disconnect();
}

function untilNotListening(worker: Worker): Promise<unknown> {
  const exited = new Promise((resolve) => worker.once('exit', resolve));
  return Promise.race([receive(worker, WORKER_STOPPED_LISTENING), exited]);
}

function send(worker: Worker, cmd: string): void {
  // Without a callback, a channel that has closed would emit an `error` event.
  worker.send({ cmd }, () => {});
}

function receive(worker: Worker, cmd: string): Promise<void> {
  return new Promise((resolve) => {
    worker.process.on('internalMessage', (message: { cmd?: string }) => {
      if (message.cmd === cmd) resolve();
    });
  });
}

/** An app that never calls `stopOnSignal` need not load this module. */
function cluster(): Cluster {
  return process.getBuiltinModule('node:cluster') as unknown as Cluster;
}
