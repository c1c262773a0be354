import type { AddressInfo } from 'node:net';
import { app } from './app';
import { createTables } from './database';
import { expireDocuments } from './expire';

const HOUR_MS = 60 * 60 * 1000;

async function main(): Promise<void> {
  await createTables();
  await expireDocuments();
  setInterval(() => void expireDocuments(), HOUR_MS).unref();

  const server = app.listen(Number(process.env.PORT || 3000), '127.0.0.1', () => {
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/documents`;
    console.log(`Listening on ${url}. The X-Demo-User header names the user; it is no login. Try:
  curl --data-binary Hello -H 'Content-Disposition: attachment; filename="hello.txt"' ${url}
  curl -H 'Accept: text/csv' ${url}`);
  });
}

void main();
