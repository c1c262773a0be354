import { once } from 'node:events';
import http from 'node:http';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import fc from 'fast-check';
import { currentCtx, drain, onEnd, perRequest } from 'koa-ambient';
import pg from 'pg';
import { captureTimers, connect, gate, send, serveWith, until } from '../support/http.mjs';
import { endAfterTest, startPostgres } from '../support/postgres.mjs';

const REQUESTS = 5000;
const CLIENTS = 50;

describe('a pg pool of 2 behind perRequest', () => {
  it("lets no late write through a repository or a slow body reach another user's transaction", async () => {
    const { admin, config } = await startPostgres();
    await admin.query('create table writes (owner text)');
    const pool = endAfterTest(new pg.Pool({ ...config, max: 2 }));
    const connection = perRequest(() => pool.connect(), { dispose: (client) => client.release() });
    const repository = perRequest(async () => {
      const client = await connection.get();
      return { add: (owner) => client.query('insert into writes values ($1)', [owner]) };
    });
    const add = async (owner) => (await repository.get()).add(owner);
    const grace = captureTimers(2000);
    const isOpen = gate();

    async function* rows() {
      yield 'first';
      await isOpen;
      await add('body');
    }
    const routes = {
      '/hook': async () => {
        onEnd(() => isOpen.then(() => add('hook')));
        await repository.get();
      },
      '/body': async (ctx) => {
        await repository.get();
        ctx.body = Readable.from(rows());
      },
      '/other': async () => {
        const client = await connection.get();
        await client.query('begin');
        isOpen.open();
        await until(async () => (await admin.query('select from writes')).rowCount > 0);
        await client.query('rollback');
      },
    };
    const server = await serveWith((ctx) => routes[ctx.path](ctx));
    const leaving = connect(server, 'GET /body HTTP/1.1\r\nHost: test\r\n\r\n');
    await once(leaving, 'data');
    leaving.destroy();
    await grace.started;
    grace.fire();
    await send(server, { path: '/hook' });
    await send(server, { path: '/other' });
    await drain({ app: server.app });

    const { rows: stored } = await admin.query('select owner from writes order by owner');
    expect([stored, pool.idleCount]).to.eql([[{ owner: 'body' }, { owner: 'hook' }], 2]);
  });

  it('survives 5,000 requests, of which a fifth disconnect and a tenth throw', async () => {
    const { admin, config } = await startPostgres();
    const pool = endAfterTest(new pg.Pool({ ...config, max: 2, idleTimeoutMillis: 0 }));
    await admin.query('create table writes (id int, step int, owner text, session_owner text)');

    const connection = perRequest(
      async () => {
        const client = await pool.connect();
        await client.query('begin');
        await client.query("select set_config('app.owner', $1, true)", [currentCtx().state.user]);
        return client;
      },
      {
        // Whatever the handler left open is undone here, so a missed or early dispose shows.
        dispose: (client) => client.query('rollback').finally(() => client.release()),
      },
    );
    const query = async (...args) => (await connection.get()).query(...args);
    const write = (id, step) =>
      query("insert into writes values ($1, $2, $3, current_setting('app.owner'))", [
        id,
        step,
        currentCtx().state.user,
      ]);

    // A client disconnect is tied to a random step of its handler, so that each step meets some.
    const plans = fc.sample(fc.noBias(fc.record({ step: fc.nat(4), delay: fc.nat(2) })), {
      seed: 5432,
      numRuns: REQUESTS,
    });
    const disconnects = new Map();
    const outcomes = [];
    const server = await serveWith(async (ctx) => {
      const id = Number(ctx.query.id);
      function reach(step) {
        if (step === plans[id].step) disconnects.get(id)?.open();
      }
      ctx.state.user = ctx.get('X-User');
      onEnd((outcome) => outcomes.push(outcome));

      reach(0);
      // Half of those that throw do so while their connection is still on its way.
      if (id % 20 === 1) {
        await Promise.all([connection.get(), Promise.reject(new Error('planned'))]);
      }
      await connection.get();
      reach(1);
      await write(id, 1);
      if (id % 20 === 11) throw new Error('planned');
      reach(2);
      await write(id, 2);
      reach(3);
      await query('commit');
      reach(4);
      ctx.status = 201;
    });

    const statuses = new Map();
    const client = async (_, number) => {
      const agent = new http.Agent({ keepAlive: true });
      for (let turn = 0; turn < REQUESTS / CLIENTS; turn++) {
        const id = number * (REQUESTS / CLIENTS) + turn;
        const leaving = new AbortController();
        if (id % 5 === 0) {
          disconnects.set(id, gate());
          const { delay } = plans[id];
          disconnects.get(id).then(async () => {
            if (delay > 0) await sleep(delay);
            leaving.abort();
          });
        }
        const options = {
          path: `/?id=${id}`,
          headers: { 'X-User': `user${number}` },
          signal: leaving.signal,
        };
        // Clients that disconnect get a socket of their own: a late abort must not hit the next request.
        const response = send(server, { ...options, agent: !disconnects.has(id) && agent });
        statuses.set(
          id,
          await response.then(
            ({ status }) => status,
            ({ code }) => code,
          ),
        );
      }
      agent.destroy();
    };
    await Promise.all(Array.from({ length: CLIENTS }, client));
    await until(() => outcomes.length === REQUESTS);

    const answered = (status) => [...statuses.keys()].filter((id) => statuses.get(id) === status);
    const aborted = outcomes.filter((outcome) => outcome.aborted).length;
    console.log(
      `\n  ${answered(201).length} succeeded, ${answered(500).length} failed, ${aborted} cut short`,
    );
    expect(answered(500)).to.have.length(REQUESTS / 10);
    expect(answered(201).length).to.be.at.least(REQUESTS * 0.7);
    expect(aborted).to.be.above(REQUESTS / 20);
    const unplanned = server.app.errors.filter(
      ({ message, code }) => message !== 'planned' && !['ECONNRESET', 'EPIPE'].includes(code),
    );
    expect(unplanned).to.eql([]);

    expect([pool.totalCount, pool.idleCount, pool.waitingCount]).to.eql([2, 2, 0]);
    const open = await admin.query("select 1 from pg_stat_activity where state like 'idle in%'");
    expect(open.rows).to.eql([]);

    const { rows } = await admin.query(
      'select id, array_agg(owner) || array_agg(session_owner) as owners from writes group by id',
    );
    for (const { id, owners } of rows) {
      expect(owners).to.eql(Array(4).fill(`user${Math.floor(id / (REQUESTS / CLIENTS))}`));
    }
    const stored = new Set(rows.map(({ id }) => id));
    expect(answered(201).filter((id) => !stored.has(id))).to.eql([]);
    expect(answered(500).filter((id) => stored.has(id))).to.eql([]);
  }).timeout(300_000);
});
