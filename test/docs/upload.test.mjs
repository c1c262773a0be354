import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { drain, safeFilename } from 'koa-ambient';
import { koaBody } from 'koa-body';
import { recipe } from '../support/docs.mjs';
import { afterTest, connect, createApp, gate, send, serve } from '../support/http.mjs';
import { tempFolder } from '../support/system.mjs';

const MAX_BYTES = 10_000_000;

/** Posts a form as a browser does. Each entry is the arguments of `FormData.append`. */
async function post(server, ...entries) {
  const body = new FormData();
  for (const entry of entries) body.append(...entry);
  const url = `http://127.0.0.1:${server.address().port}`;
  const response = await fetch(url, { method: 'POST', body });
  return { status: response.status, text: await response.text() };
}

const file = (name, content = 'content') => ['file', new Blob([content]), name];

describe('the recipe for form uploads', () => {
  async function start(before = (_, next) => next()) {
    const { upload } = await recipe('upload');
    const cwd = process.cwd();
    process.chdir(tempFolder());
    afterTest(() => process.chdir(cwd));
    const app = createApp().use(before).use(upload);
    return Object.assign(await serve(app), { app });
  }

  it('keeps two uploads of résumé.pdf apart, and inside its folder', async () => {
    const server = await start();
    const responses = await Promise.all([
      post(server, ['title', 'CV'], file('résumé.pdf', 'first')),
      post(server, file('../../résumé.pdf', 'second')),
    ]);
    const saved = responses.map(({ status, text }) => {
      const { id, name } = JSON.parse(text);
      return [status, name, readFileSync(join('uploads', id, 'résumé.pdf'), 'utf8')];
    });
    expect(saved).to.eql([
      [201, 'résumé.pdf', 'first'],
      [201, 'résumé.pdf', 'second'],
    ]);
    expect(readdirSync('.')).to.eql(['uploads']);
  });

  it('accepts the largest file and the longest name', async () => {
    const response = await post(await start(), file('é'.repeat(300), Buffer.alloc(MAX_BYTES)));
    expect(response.status).to.equal(201);
  });

  for (const [fault, status, entries] of [
    ['a file that is too large', 413, () => [file('a', Buffer.alloc(MAX_BYTES + 1))]],
    ['a field that is too large', 413, () => [file('a'), ['title', 'x'.repeat(10_001)]]],
    ['too many fields', 400, () => [file('a'), ...Array(20).fill(['title', 'x'])]],
    ['a field that makes a huge array', 400, () => [file('a'), ['a[999999999]', 'x']]],
    ['two files', 400, () => [file('a'), file('b')]],
    ['a file in another field', 400, () => [['other', new Blob(['a']), 'a']]],
    ['no file', 400, () => [['title', 'x']]],
    ['an empty file input', 400, () => [file('', '')]],
    ['a name with nothing usable', 400, () => [file(' ... ')]],
  ]) {
    it(`answers ${status} to ${fault}, and saves nothing`, async () => {
      expect((await post(await start(), ...entries())).status).to.equal(status);
      expect(existsSync('uploads')).to.equal(false);
    });
  }

  it('answers 400 to a body that is no form, or a malformed one', async () => {
    const server = await start();
    for (const type of ['text/plain', 'multipart/form-data', 'multipart/form-data; boundary=b']) {
      const headers = { 'Content-Type': type };
      expect((await send(server, { method: 'POST', headers, body: 'a' })).status).to.equal(400);
    }
  });

  it('answers 500 if the file cannot be written', async () => {
    const server = await start();
    writeFileSync('uploads', 'not a folder');
    expect((await post(server, file('a'))).status).to.equal(500);
  });

  for (const when of ['during', 'before']) {
    it(`ends and saves nothing after a client disconnect ${when} the read`, async () => {
      const arrived = gate();
      const server = await start(async (ctx, next) => {
        arrived.open();
        if (when === 'before') await new Promise((closed) => ctx.res.on('close', closed));
        await next();
      });
      const client = connect(
        server,
        'POST / HTTP/1.1\r\nHost: a\r\nContent-Type: multipart/form-data; boundary=b\r\n' +
          'Content-Length: 1000\r\n\r\n' +
          '--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\nhalf',
      );
      await arrived;
      client.destroy();
      await drain({ app: server.app });
      expect(existsSync('uploads')).to.equal(false);
      expect(server.app.errors.map(({ status }) => status)).to.include(400);
    });
  }

  it('names the field of koa-body, where request.attachment is undefined', async () => {
    const formidable = { uploadDir: tempFolder() };
    const app = createApp().use(koaBody({ multipart: true, formidable }));
    app.use((ctx) => {
      const { attachment, files } = ctx.request;
      ctx.body = [safeFilename(files.file.originalFilename), attachment === undefined];
    });
    const { text } = await post(await serve(app), file('../résumé.pdf'));
    expect(text).to.equal('["résumé.pdf",true]');
  });
});
