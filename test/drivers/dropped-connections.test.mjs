import { once } from 'node:events';
import net from 'node:net';
import { expect } from 'chai';
import { job } from '../support/contract.mjs';
import { afterTest, collectConsoleErrors, collectCrashes } from '../support/http.mjs';
import { useOwnPostgres } from '../support/postgres.mjs';
import { loadBlock, POSTGRES_BLOCKS } from './orms/blocks.mjs';

const READY_FOR_QUERY = Buffer.from('Z\0\0\0\x05I');

/** What PostgreSQL sends when it terminates a connection. */
function terminationMessage() {
  const message = Buffer.from('E....SFATAL\0C57P01\0Mterminating connection\0\0');
  message.writeInt32BE(message.length - 1, 1);
  return message;
}

/** Once `terminatesNext` is set, the next connection gets that message together with its greeting. */
async function startProxy() {
  const { PGHOST, PGPORT } = process.env;
  const proxy = net.createServer((client) => {
    const isTerminating = proxy.terminatesNext;
    proxy.terminatesNext = false;
    const server = net.connect(PGPORT, PGHOST).on('error', () => {});
    client.on('error', () => {}).on('close', () => server.destroy());
    client.pipe(server).on('data', (chunk) => {
      if (!isTerminating || !chunk.includes(READY_FOR_QUERY)) client.write(chunk);
      else client.end(Buffer.concat([chunk, terminationMessage()]));
    });
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => void proxy.close());
  process.env.PGPORT = proxy.address().port;
  return proxy;
}

describe('a connection that is terminated as soon as it has opened', () => {
  for (const name of POSTGRES_BLOCKS) {
    it(`does not crash the process: ${name}`, async () => {
      const admin = await useOwnPostgres();
      await admin.query('create table items (n int primary key)');
      const proxy = await startProxy();
      const { database, db, orm } = await loadBlock(name);
      const crashes = collectCrashes();
      collectConsoleErrors();
      const insert = (n) => job(() => database.run(async () => await orm.insert(db, n)));

      // The outer transaction holds the pool's only connection, so the inner one needs a new one.
      const [first] = await job(() =>
        database.run(() => {
          proxy.terminatesNext = true;
          return Promise.allSettled([insert(1)]);
        }),
      );
      await insert(2);
      const { rows } = await admin.query('select n from items order by n');
      // Knex's pool tries another connection, so the first insert may succeed.
      const expected = first.status === 'fulfilled' ? [{ n: 1 }, { n: 2 }] : [{ n: 2 }];
      expect([proxy.terminatesNext, rows, crashes]).to.eql([false, expected, []]);
    }).timeout(120_000);
  }
});
