// A server that stops with stopOnSignal. It prints what it accepts and what it cleans up.
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import Koa from 'koa';
import { extend, onEnd, perRequest, stopOnSignal, waitUntil } from 'koa-ambient';
import pg from 'pg';

const pool = new pg.Pool({ max: 4 });
const connection = perRequest(() => pool.connect(), { dispose: (client) => client.release() });
const write = async (id, what) =>
  (await connection.get()).query('insert into writes values ($1, $2)', [id, what]);

async function* rows(id) {
  console.log(`promised ${id} finally`);
  try {
    for (let n = 0; n < 3; n++) {
      yield `${(await (await connection.get()).query('select pg_sleep(0.002)')).rowCount}\n`;
    }
  } finally {
    await write(id, 'finally');
  }
}

const app = extend(new Koa());
app.on('error', ({ message, code }) => console.log(`error ${code ?? message}`));
app.use(async (ctx) => {
  const id = Number(ctx.query.id);
  // Added first, so it runs after the request's connection has gone back, and needs another.
  onEnd(({ aborted }) => write(id, aborted ? 'onEnd, aborted' : 'onEnd'));
  console.log(`promised ${id} onEnd`);
  if (id % 2 === 0) {
    waitUntil(sleep(id % 200).then(() => write(id, 'work')));
    console.log(`promised ${id} work`);
  }
  await sleep(id % 10);
  if (id % 7 === 0) throw new Error('planned');
  ctx.body = id % 3 === 0 ? Readable.from(rows(id)) : 'done';
});

const server = app.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`));
stopOnSignal(server, () => {
  console.log(`out ${pool.totalCount - pool.idleCount + pool.waitingCount}`);
  return pool.end();
});
