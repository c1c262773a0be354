import { expect } from 'chai';
import { contextOf, createApp, during } from '../support/http.mjs';

describe('request.type, charset and contentType', () => {
  for (const [header, type, charset] of [
    [undefined, '', ''],
    ['Application/JSON', 'application/json', ''],
    ['application/json ; charset=utf-8', 'application/json', 'utf-8'],
    ['application/json; charset=UTF-8;', 'application/json', 'utf-8'],
    ['application/json charset=utf-8', '', ''],
    ['json; charset=utf-8', '', ''],
    ['text/plain, text/html', '', ''],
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
      const headers = header ? { 'content-type': header } : {};
      const read = ({ request }) => [request.type, request.charset, request.contentType?.type];
      expect(await during(read, { headers })).to.eql([type, charset, type || undefined]);
    });
  }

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
