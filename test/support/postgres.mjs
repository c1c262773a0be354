import { chownSync, existsSync, readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { afterTest } from './http.mjs';
import { freePort, run, startServer, tempFolder, unprivileged } from './system.mjs';

const DEBIAN = '/usr/lib/postgresql';

/** Starts a server for the present test. `env` leads a `new Pool()` to it. */
export async function startPostgres({ fsync = false } = {}) {
  const bin = existsSync(DEBIAN) ? `${DEBIAN}/${readdirSync(DEBIAN).at(-1)}/bin/` : '';
  const data = tempFolder();
  const owner = { ...unprivileged(), cwd: data };
  chownSync(data, owner.uid, owner.gid);
  run(`${bin}initdb`, ['-D', data, '-U', 'test', '-A', 'trust', '--no-sync'], owner);

  const [host, user, database] = ['127.0.0.1', 'test', 'postgres'];
  const port = await freePort(host);
  const config = { host, port, user, database };
  const admin = new pg.Pool({ ...config, max: 1, application_name: 'admin' });
  const args = ['-D', data, '-h', host, '-p', port, '-k', data, '-c', `fsync=${fsync}`];
  await startServer(`${bin}postgres`, args, () => admin.query('select 1'), owner);
  endAfterTest(admin);
  const env = { PGHOST: host, PGPORT: String(port), PGUSER: user, PGDATABASE: database };
  return { admin, config, env };
}

export function endAfterTest(pool) {
  // A leaked connection would keep `end()` waiting, and hide the failure behind a timeout.
  afterTest(() => Promise.race([pool.on('error', () => {}).end(), sleep(2000)]));
  return pool;
}

/** Starts a server, points the `PG*` variables at it, and gives a pool for the test's own use. */
export async function useOwnPostgres(options) {
  const { admin, env } = await startPostgres(options);
  Object.assign(process.env, env);
  afterTest(() => {
    for (const name of Object.keys(env)) delete process.env[name];
  });
  return admin;
}

export function dropConnections(admin) {
  return admin.query(`select pg_terminate_backend(pid, 5000) from pg_stat_activity
    where backend_type = 'client backend' and application_name <> 'admin'`);
}
