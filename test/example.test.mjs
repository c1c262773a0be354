import { once } from 'node:events';
import { createRequire } from 'node:module';
import net from 'node:net';
import { expect } from 'chai';
import { drain, runInCtx } from 'koa-ambient';
import request from 'supertest';
import { register } from 'tsx/cjs/api';
import { START_TIMEOUT_MS, startExample } from './support/example.mjs';
import { rejection, replace, serve, until } from './support/http.mjs';
import { untilRefused } from './support/shutdown.mjs';

describe('the example server', function () {
  this.timeout(START_TIMEOUT_MS);
  let server;
  let api;

  before(async () => {
    server = await startExample({ outlivesTest: true });
    api = request(server.url);
  });

  after(() => server?.stop());

  const upload = (user, name) =>
    api
      .post('/documents')
      .set('X-Demo-User', user)
      .set('Content-Disposition', `attachment; filename*=UTF-8''${encodeURIComponent(name)}`);
  const list = (user, accept) => api.get('/documents').set({ 'X-Demo-User': user, Accept: accept });

  it('gives a document back to its owner, under its name', async () => {
    const content = Buffer.from([0, 255, 10]);
    const { body, headers } = await upload('ann', 'résumé €.pdf').send(content).expect(201);
    await list('ann', '*/*').expect([{ id: body.id, name: 'résumé €.pdf', size: 3 }]);
    await api
      .get(headers.location)
      .set('X-Demo-User', 'ann')
      .expect('Content-Disposition', /filename\*=UTF-8''r%C3%A9sum%C3%A9%20%E2%82%AC\.pdf/)
      .expect(200, content);
    await api.get(headers.location).expect(404);
    await api.get('/documents/1').expect(404);
  });

  it("serves an upload's type and charset, unless a browser could run it", async () => {
    for (const [sent, served] of [
      ['Text/CSV; charset=Windows-1252; header=present', 'text/csv; charset=windows-1252'],
      ['image/png', 'image/png'],
      ['text/plain; charset="a, text/html"', 'text/plain; charset=a'],
      ...['text/html', 'image/svg+xml', 'text/javascript', 'text/css', 'text/plain, text/html'].map(
        (type) => [type, 'application/octet-stream'],
      ),
    ]) {
      const { headers } = await upload('gus', 'a.js').set('Content-Type', sent).send('x');
      await api
        .get(headers.location)
        .set('X-Demo-User', 'gus')
        .expect('Content-Type', served)
        .expect('X-Content-Type-Options', 'nosniff');
    }
  });

  it('ignores forwarding headers if it is given no proxies', async () => {
    await list('hal', '*/*').set('X-Forwarded-For', '203.0.113.7');
    const { input } = await server.line(/"user":"hal"/);
    expect(JSON.parse(input)).to.include({ ip: '127.0.0.1' });
  });

  it('keeps a name text in SQL, HTML and CSV, in both languages', async () => {
    await upload('bob', "=1+1,'); drop table documents;-- &lt;").send('x').expect(201);
    await list('bob', 'text/html').expect(
      /<h1>Documents[^]*>=1\+1,&#39;\); drop table documents;-- &#38;lt;</,
    );
    await list('bob', 'text/csv')
      .set('Accept-Language', 'de_CH')
      .expect('Vary', 'X-Demo-User, Accept, Accept-Language')
      .expect(/Größe in Bytes\r\n.{36},"'=1\+1,'\); drop table documents;'-- &lt;",1\r\n$/);
  });

  it('refuses what it cannot serve or store', async () => {
    const large = Buffer.alloc(1024 * 1024 + 1);
    await list('eve', 'image/png').expect(406);
    await upload('eve', '..').send('x').expect(400);
    await upload('eve', 'a').set('Content-Length', large.length).expect(413);
    const chunked = upload('eve', 'a');
    chunked.write(large);
    await chunked.expect(413);
    await list('eve', '*/*').expect([]);
  });

  it('stores a file under its safe name', async () => {
    const { body } = await upload('dee', '../..\\a\0:b.txt').send('x').expect(201);
    expect(body.name).to.equal('a_b.txt');
  });

  it('stores nothing of an upload whose client disconnects, and keeps serving', async () => {
    const client = net.connect(new URL(server.url).port, '127.0.0.1');
    const headers = [
      'POST /documents HTTP/1.1',
      'Host: a',
      'X-Demo-User: fay',
      'Content-Disposition: attachment; filename=half',
      'Content-Length: 2',
      'Expect: 100-continue',
    ];
    client.write(`${headers.join('\r\n')}\r\n\r\n`);
    await once(client, 'data');
    client.write('x', () => client.destroy());
    const { input } = await server.line(/"user":"fay","message":"request"/);
    expect(JSON.parse(input)).to.include({ aborted: true });

    const { body } = await upload('fay', 'whole').send('xy').expect(201);
    await list('fay', '*/*').expect([body]);
  });

  it('logs the request id and the user', async () => {
    const requestId = (await list('a"b', 'image/png')).headers['x-request-id'];
    const find = () => server.lines.find((line) => line.includes(requestId));
    await until(find);
    expect(JSON.parse(find())).to.include({ requestId, user: 'a"b', status: 406 });
  });

  it('leads from / to the list', () => api.get('/').expect(302).expect('Location', '/documents'));

  for (const signal of ['SIGTERM', 'SIGINT']) {
    it(`finishes an upload and its log line on ${signal}, and exits`, async () => {
      const { child, url, lines, exited } = await startExample();
      const client = net.connect(new URL(url).port, '127.0.0.1');
      const headers = 'Content-Disposition: attachment; filename=a\r\nExpect: 100-continue';
      client.write(
        `POST /documents HTTP/1.1\r\nHost: a\r\n${headers}\r\nContent-Length: 1\r\n\r\n`,
      );
      await once(client, 'data');
      child.kill(signal);
      await untilRefused(new URL(url).port);
      child.kill(signal);
      client.write('x');
      expect(String(await once(client, 'data'))).to.include('201 Created');
      client.end();
      expect(await exited).to.equal(0);
      expect(lines.slice(-2).map((line) => JSON.parse(line).message)).to.eql([
        'request',
        'stopped',
      ]);
    });
  }
});

describe("the example's modules", function () {
  this.timeout(START_TIMEOUT_MS);
  let example;

  before(async () => {
    const unregister = register();
    process.env.TRUST_PROXY = 'loopback, 10.0.0.0/8';
    const load = (name) => createRequire(import.meta.url)(`../example/${name}.ts`);
    example = { ...load('database'), ...load('documents'), ...load('expire'), ...load('app') };
    delete process.env.TRUST_PROXY;
    unregister();
    await example.createTables();
  });

  after(() => example.pglite.close());

  const asUser = (user, fn, requestId) => runInCtx({ state: { user }, requestId }, fn);
  const add = () =>
    example.addDocument({ name: 'a.txt', type: '', charset: '', content: Buffer.from('a') });

  it('stores no document whose audit row fails', async () => {
    await rejection(asUser('ann', add, 'PostgreSQL refuses \0'));
    expect(await asUser('ann', example.listDocuments)).to.eql([]);
  });

  it('keeps concurrent uploads apart, when every second one is rolled back', async () => {
    const users = Array.from({ length: 20 }, (_, index) => `user-${index}`);
    const isKept = (index) => index % 2 === 0;
    const results = await Promise.allSettled(
      users.map((user, index) => asUser(user, add, isKept(index) ? 'id' : 'refused \0')),
    );
    for (const [index, { status, value }] of results.entries()) {
      expect(status).to.equal(isKept(index) ? 'fulfilled' : 'rejected');
      expect(await asUser(users[index], example.listDocuments)).to.eql(value ? [value] : []);
    }
  });

  it('tells the caller where a swallowed failure has undone its transaction', async () => {
    const { database, db } = example;
    const write = () => db.query("insert into accounts (name) values ('undone')");
    for (const fail of [
      () => db.query('select 1 / 0'),
      () => void db.query('select 1 / $1', [0]).catch(() => {}),
      () => database.run(() => Promise.reject(1)),
    ]) {
      await rejection(
        asUser('ann', () =>
          database.run(() =>
            write()
              .then(fail)
              .catch(() => {}),
          ),
        ),
      );
    }
    const { rows } = await example.pglite.query("select from accounts where name = 'undone'");
    expect(rows).to.eql([]);
  });

  it('audits a download after its response, with what the proxies in TRUST_PROXY say', async () => {
    const { app, pglite } = example;
    const { id } = await asUser('cy', add);
    replace(console, 'log', () => {});
    await request(await serve(app))
      .get(`/documents/${id}`)
      .set({ 'X-Demo-User': 'cy', 'X-Forwarded-For': '198.51.100.9, 203.0.113.7, 10.0.0.2' })
      .expect(200);
    await drain({ app });
    const { rows } = await pglite.query(
      "select actor, address, forwarded_for as ips from audit where action = 'download'",
    );
    expect(rows).to.eql([
      { actor: 'cy', address: '203.0.113.7', ips: ['203.0.113.7', '10.0.0.2'] },
    ]);
  });

  it('expires old documents in a job, and audits both steps', async () => {
    const { pglite } = example;
    const [old, recent] = [await asUser('bob', add), await asUser('bob', add)];
    await pglite.query("update documents set created_at = '2000-01-01' where id = $1", [old.id]);

    const lines = [];
    replace(console, 'log', (line) => lines.push(JSON.parse(line)));
    await example.expireDocuments();

    expect(lines[0]).to.include({ user: 'job:expire', count: 1 });
    expect(await asUser('bob', example.listDocuments)).to.eql([recent]);
    const sql = 'select action, actor from audit where document_id = $1 order by at';
    expect((await pglite.query(sql, [old.id])).rows).to.eql([
      { action: 'upload', actor: 'bob' },
      { action: 'expire', actor: 'job:expire' },
    ]);
  });
});
