import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { createInterface } from 'node:readline';
import { expect } from 'chai';
import { runInCtx } from 'koa-ambient';
import request from 'supertest';
import { register } from 'tsx/cjs/api';
import { rejection, replace, until } from './support/http.mjs';

describe('the example server', () => {
  const lines = [];
  let child;
  let api;

  before(async () => {
    child = spawn(process.execPath, ['--import', 'tsx', 'example/server.ts'], {
      env: { ...process.env, PORT: '0', NODE_V8_COVERAGE: '' },
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    createInterface(child.stdout).on('line', (line) => lines.push(line));
    await until(() => lines.some((line) => line.includes('curl')));
    api = request(/http:\/\/[\d.:]+/.exec(lines.join())[0]);
  });

  after(() => child.kill() && once(child, 'exit'));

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

  it('logs the request id and the user', async () => {
    await list('a"b', 'image/png').set('X-Request-Id', 'id-1').expect('X-Request-Id', 'id-1');
    const find = () => lines.find((line) => line.includes('id-1'));
    await until(find);
    expect(JSON.parse(find())).to.include({ requestId: 'id-1', user: 'a"b', status: 406 });
  });
});

describe("the example's repository, with no server", () => {
  let example;

  before(async () => {
    const unregister = register();
    const load = (name) => createRequire(import.meta.url)(`../example/${name}.ts`);
    example = { ...load('database'), ...load('documents'), ...load('expire') };
    unregister();
    await example.createTables();
  });

  after(() => example.database.close());

  const asUser = (user, fn, requestId) => runInCtx({ state: { user }, requestId }, fn);
  const add = () => example.addDocument('a.txt', Buffer.from('a'));

  it('stores no document whose audit row fails', async () => {
    await rejection(asUser('ann', add, 'PostgreSQL refuses \0'));
    expect(await asUser('ann', example.listDocuments)).to.eql([]);
  });

  it('expires old documents in a job, and audits both steps', async () => {
    const { database } = example;
    const [old, recent] = [await asUser('bob', add), await asUser('bob', add)];
    await database.query("update documents set created_at = '2000-01-01' where id = $1", [old.id]);

    const lines = [];
    replace(console, 'log', (line) => lines.push(JSON.parse(line)));
    await example.expireDocuments();

    expect(lines[0]).to.include({ user: 'job:expire', count: 1 });
    expect(await asUser('bob', example.listDocuments)).to.eql([recent]);
    const sql = 'select action, actor from audit where document_id = $1 order by at';
    expect((await database.query(sql, [old.id])).rows).to.eql([
      { action: 'upload', actor: 'bob' },
      { action: 'expire', actor: 'job:expire' },
    ]);
  });
});
