import { chownSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterTest } from './http.mjs';
import { accepts, freePort, run, startServer, tempFolder, unprivileged } from './system.mjs';

/**
 * Starts a server with an empty database, points `MYSQL_URL` at it, and gives that URL. To test on
 * Oracle's MySQL instead, set `MYSQLD` to the path of its `mysqld`.
 */
export async function useOwnMariaDb() {
  const { MYSQLD } = process.env;
  const data = tempFolder();
  const owner = { ...unprivileged(), cwd: data };
  chownSync(data, owner.uid, owner.gid);
  const common = ['--no-defaults', `--datadir=${data}`];
  if (MYSQLD) {
    run(MYSQLD, [...common, '--initialize-insecure'], owner);
    writeFileSync(join(data, 'init.sql'), 'create database test;');
    common.push(`--init-file=${join(data, 'init.sql')}`, '--mysqlx=off', '--skip-log-bin');
  } else {
    common.push('--innodb-log-file-size=8M');
    run('mariadb-install-db', [...common, '--auth-root-authentication-method=normal'], owner);
  }

  const host = '127.0.0.1';
  const port = await freePort(host);
  const args = [
    ...common,
    `--bind-address=${host}`,
    `--port=${port}`,
    `--socket=${join(data, 'socket')}`,
    '--innodb-flush-log-at-trx-commit=0',
    '--gdb', // without it, the server ignores the SIGINT that stops it
  ];
  await startServer(MYSQLD || 'mariadbd', args, () => accepts({ host, port }), owner);

  process.env.MYSQL_URL = `mysql://root@${host}:${port}/test`;
  afterTest(() => {
    delete process.env.MYSQL_URL;
  });
  return process.env.MYSQL_URL;
}
