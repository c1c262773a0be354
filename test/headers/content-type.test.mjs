import { expect } from 'chai';
import { contextOf, createApp, during, serveHttp2 } from '../support/http.mjs';

describe('request.type, charset and contentType', () => {
  for (const [header, type, charset] of [
    [undefined, '', ''],
    ['Application/JSON', 'application/json', ''],
    ['application/json ; charset=utf-8', 'application/json', 'utf-8'],
    ['application/json; charset=UTF-8;', 'application/json', 'utf-8'],
    ['application/json charset=utf-8', '', ''],
    ['json; charset=utf-8', '', ''],
    ['text/plain, text/html', '', ''],
    ['text/plain, application/json', '', ''],
    ['application/json, application/json', 'application/json', ''],
    ['application/json,Application/JSON; charset=gbk', 'application/json', 'gbk'],
    [
      'application/json; charset=utf-8, application/json; charset=utf-8',
      'application/json',
      'utf-8',
    ],
    ['a/b; charset="utf-8", a/b; charset=gbk, a/b', 'a/b', 'utf-8'],
    ['application/json; charset=utf-8, text/plain', '', ''],
    ['application/json;charset=utf-8,text/plain', '', ''],
    ['a/b, a/b; p=1, c/d', '', ''],
    ['a/b; p="x, c/d"; charset=utf-8', 'a/b', 'utf-8'],
    ['video/webm;codecs=vp8,opus', 'video/webm', ''],
    ['multipart/form-data; boundary=a,b/c', 'multipart/form-data', ''],
    ['application/json; charset=UTF-8 application/json', 'application/json', 'utf-8'],
    ['text/plain; charset=" utf-8,gbk"', 'text/plain', 'utf-8'],
    ['text/plain; charset=<b>', 'text/plain', ''],
    ['text/plain/x', '', ''],
    ['multipart/related; type=application/json; charset=utf-8', 'multipart/related', 'utf-8'],
    ['text/plain;charset=gbk;charset=utf-8', 'text/plain', 'gbk'],
    ['text/plain;; flag; =x; CharSet = "UTF\\-8"', 'text/plain', 'utf-8'],
    ['text/plain; a="; charset=gbk"; charset=utf-8', 'text/plain', 'utf-8'],
    ['text/plain; a="open; charset=utf-8', 'text/plain', 'utf-8'],
    ['text/plain; a="open; charset="utf-8"', 'text/plain', 'utf-8'],
    ['text/plain; charset=; charset=utf-8', 'text/plain', 'utf-8'],
    ['text/plain; charset="utf-8', 'text/plain', 'utf-8'],
    [`text/plain; a=${'x'.repeat(600)}; charset=utf-8`, 'text/plain', 'utf-8'],
  ]) {
    it(`read ${header?.slice(0, 60)}`, async () => {
      const headers = header ? { 'content-type': header, 'content-length': 0 } : {};
      const read = ({ request }) => [request.type, request.charset, request.contentType?.type];
      expect(await during(read, { headers })).to.eql([type, charset, type || undefined]);
      expect(await during((ctx) => ctx.is() || '', { headers })).to.equal(type);
    });
  }

  it('agree with ctx.is() on a joined header', async () => {
    const is = (header) =>
      during((ctx) => ctx.is('json'), { headers: { 'content-type': header, 'content-length': 0 } });
    expect(await is('application/json, application/json')).to.equal('json');
    expect(await is('application/json; charset=utf-8, text/plain')).to.equal(false);
  });

  it('agree with ctx.is() on an HTTP/2 body that has no Content-Length', async () => {
    const session = await serveHttp2(
      createApp().use((ctx) => {
        ctx.body = [ctx.is('json'), ctx.is('html'), ctx.get('transfer-encoding')];
      }),
    );
    async function put(body) {
      const headers = { ':method': 'PUT', 'content-type': 'application/json' };
      const stream = session.request(headers, { endStream: !body });
      if (body) stream.end(body);
      return JSON.parse(Buffer.concat(await stream.toArray()));
    }
    expect(await put('{}')).to.eql(['json', false, '']);
    expect(await put()).to.eql([null, null, '']);
  });

  it('give each caller parameters of its own, with their case', () => {
    const { request } = contextOf(createApp(), { 'content-type': 'a/b; Boundary=Xy; __proto__=1' });
    request.contentType.parameters.boundary = 'changed';
    expect(Object.entries(request.contentType.parameters)).to.eql([
      ['boundary', 'Xy'],
      ['__proto__', '1'],
    ]);
  });

  it('follow a header that middleware rewrote', () => {
    const { request } = contextOf(createApp(), { 'content-type': 'text/plain' });
    expect(request.type).to.equal('text/plain');
    request.header = { 'content-type': 'text/csv; charset=latin1' };
    expect([request.type, request.charset]).to.eql(['text/csv', 'latin1']);
  });
});
