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

  it('removes the invisible characters that carry no meaning', () => {
    const invisible = [0xad, 0x34f, 0x180e, 0x200b, 0x200c, 0x200d, 0x2028, 0x2060, 0x3164]
      .concat(0xfe0f, 0xfeff, 0xfff9, 0xe0001, 0xe0061, 0xe0100)
      .map((code) => String.fromCodePoint(code));
    for (const it of invisible) {
      expect(safeFilename(`a${it}b.pdf`), escape(it)).to.equal('ab.pdf');
      expect(safeFilename(`${it}\u044f${it}.mp3${it}${it}`), escape(it)).to.equal('\u044f.mp3');
      expect(safeFilename(`CO${it}N`), escape(it)).to.equal('_CON');
      expect(safeFilename(`.${it}.`), escape(it)).to.equal(undefined);
    }
    expect(safeFilename('\u65e5\u200b\u672c\u{e0061}.txt')).to.equal('\u65e5\u672c.txt');
  });

  it('keeps the invisible characters that a script or an emoji needs', () => {
    for (const [what, text] of Object.entries({
      Persian: '\u0646\u0627\u0645\u0647\u200c\u0647\u0627',
      Sinhala: '\u0dc1\u0dca\u200d\u0dbb\u0dd3',
      'Malayalam, at the end of a word': '\u0d05\u0d35\u0d28\u0d4d\u200d',
      Mongolian: '\u1828\u180b\u180e\u1820',
      'a Japanese name': '\u845b\u{e0100}\u57ce',
      'a profession': '\u{1f469}\u{1f3fd}\u200d\u{1f4bb}',
      'a heart on fire': '\u2764\ufe0f\u200d\u{1f525}',
      'a copyright sign': '\xa9\ufe0f',
      'a key': '1\ufe0f\u20e3',
      Scotland: '\u{1f3f4}\u{e0067}\u{e0062}\u{e0073}\u{e0063}\u{e0074}\u{e007f}',
    })) {
      expect(safeFilename(`${text}.png`), what).to.equal(`${text}.png`);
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
