import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { stopOnSignal } from 'koa-ambient';
import { app } from './app';
import { createTables, pglite } from './database';
import { expireDocuments } from './expire';
import { log } from './log';

const HOUR_MS = 60 * 60 * 1000;

async function closeDatabase(): Promise<void> {
  await pglite.close();
  log('stopped');
}

async function main(): Promise<void> {
  await createTables();
  await expireDocuments();
  setInterval(() => void expireDocuments(), HOUR_MS).unref();

  const server = app.listen(Number(process.env.PORT || 3000), '127.0.0.1');
  stopOnSignal(server, closeDatabase);
  await once(server, 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  console.log(`Open ${url} in a browser, or try these commands:
  curl --data-binary Hello -H 'Content-Type: text/plain' -H 'Content-Disposition: attachment; filename="hello.txt"' ${url}/documents
  curl -H 'Accept: text/csv' ${url}/documents
To act as another user, send an X-Demo-User header. This example has no authentication.`);
}

main().catch((error: Error) => {
  log('failed', { error: error.stack });
  process.exit(1);
});
