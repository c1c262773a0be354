import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { app } from './app';
import { createTables, pglite } from './database';
import { expireDocuments } from './expire';
import { log } from './log';
import { stopOnSignal } from './shutdown';

const HOUR_MS = 60 * 60 * 1000;
const GRACE_MS = 3000;

async function main(): Promise<void> {
  await createTables();
  await expireDocuments();
  setInterval(() => void expireDocuments(), HOUR_MS).unref();

  const server = app.listen(Number(process.env.PORT || 3000), '127.0.0.1');
  stopOnSignal(server, () => pglite.close().then(() => log('stopped')), GRACE_MS);
  await once(server, 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  console.log(`Open ${url} in a browser. The X-Demo-User header names the user; it is no login. Or try:
  curl --data-binary Hello -H 'Content-Disposition: attachment; filename="hello.txt"' ${url}/documents
  curl -H 'Accept: text/csv' ${url}/documents`);
}

main().catch((error: Error) => {
  log('failed', { error: error.stack });
  process.exit(1);
});
