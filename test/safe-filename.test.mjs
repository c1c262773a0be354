import { expect } from 'chai';
import { safeFilename } from 'koa-ambient';
import { contextOf, createApp } from './support/http.mjs';

describe('safeFilename()', () => {
  it('gives the name that request.attachment gives', () => {
    for (const [name, safe] of [
      ['résumé.pdf', 'résumé.pdf'],
      ['../../etc/passwd', 'passwd'],
      ['C:\\dir\\a?.txt', 'a_.txt'],
      ['CON.txt', '_CON.txt'],
      ['a\0\r\n.txt', 'a.txt'],
      [`${'x'.repeat(300)}.pdf`, `${'x'.repeat(251)}.pdf`],
    ]) {
      const header = `attachment; filename*=UTF-8''${encodeURIComponent(name)}`;
      const { attachment } = contextOf(createApp(), { 'content-disposition': header }).request;
      expect([safeFilename(name), attachment.filename]).to.eql([safe, safe]);
    }
  });

  it('gives undefined if nothing usable is left', () => {
    for (const name of ['', '.', '..', 'a/', ' \t', null, undefined]) {
      expect(safeFilename(name), String(name)).to.equal(undefined);
    }
  });

  it('gives undefined for the other types that a query string or JSON can hold', () => {
    for (const name of [['a.txt'], ['a', 'b'], 1, true, { toString: 1 }]) {
      expect(safeFilename(name)).to.equal(undefined);
    }
  });
});
