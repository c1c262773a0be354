import { expect } from 'chai';
import { contextOf, createApp, during, replace } from '../support/http.mjs';

const read = (header) =>
  during((ctx) => ctx.request.attachment, { headers: { 'content-disposition': header } });
const rawUtf8 = (text) => Buffer.from(text).toString('latin1');

describe('request.attachment', () => {
  for (const [parameters, filename] of [
    [`filename="EUR.txt"; filename*=UTF-8'en'%E2%82%AC%20list.txt`, '€ list.txt'],
    [`FILENAME*="utf-8''%e2%82%ac.txt"; filename=EUR.txt`, '€.txt'],
    [`filename*=UTF-8''%E4%20list.pdf`, '\ufffd list.pdf'],
    [`filename*=UTF-8''%E4.pdf; filename=a.pdf`, 'a.pdf'],
    [`filename*=UTF-8''100%.pdf; filename=a.pdf`, 'a.pdf'],
    [`filename*=UTF-8''100%.pdf`, '100%.pdf'],
    [`filename*=UTF-8''; filename=a.pdf`, 'a.pdf'],
    [`filename*=UTF-8''${rawUtf8('é')}%20.pdf`, 'é .pdf'],
    [`filename="a.png"; filename*=x-none''b.png`, 'a.png'],
    [`filename*=x-none''b.png`, undefined],
    [`filename*=b.png`, undefined],
    [`filename*=Shift_JIS''%93%FA%96%7B.txt`, '日本.txt'],
    [`filename*=ISO-8859-1''%A3.txt`, '£.txt'],
    [`filename*=UTF-8''%EF%BB%BFa.txt`, 'a.txt'],
    [`filename="${rawUtf8('résumé.pdf')}"`, 'résumé.pdf'],
    [`filename=${rawUtf8('voilà')}`, 'voilà'],
    ['filename="r\xe9sum\xe9.pdf"', 'résumé.pdf'],
    ['filename="50%20off.txt"', '50%20off.txt'],
    ['filename=my report (1).pdf;', 'my report (1).pdf'],
    ['filename="a \\"b\\".txt"', 'a _b_.txt'],
    ['filename="a "b".txt"', 'a _b_.txt'],
    ['name="open; filename="a.txt"', 'a.txt'],
    ['filename="a.txt", attachment; filename="b.txt"', 'a.txt'],
    ['filename=plan.pdf, attachment; filename=plan.pdf', 'plan.pdf'],
    ['filename=plan.pdf,Inline', 'plan.pdf'],
    ['filename=plan.pdf, filename=other.pdf', 'plan.pdf'],
    [`filename*=UTF-8''%E2%82%AC.pdf, attachment; filename*=UTF-8''%E2%82%AC.pdf`, '€.pdf'],
    ['filename=a, b.pdf', 'a, b.pdf'],
    ['filename=a, b.pdf, attachment; filename=a, b.pdf', 'a, b.pdf'],
    ['filename="a, inline; b.pdf"', 'a, inline; b.pdf'],
    ['filename="../../notes/a.txt"', 'a.txt'],
    ['filename="C:\\Users\\sam\\b.txt"', 'b.txt'],
    ['filename="C:\\\\Users\\\\b.txt"', 'b.txt'],
    ['filename="..\\..\\b.txt"', 'b.txt'],
    ['filename=".."', undefined],
    ['filename="nul.txt"', '_nul.txt'],
    ['filename=""', undefined],
    [`filename*=windows-1252''%80%20list.txt`, '€ list.txt'],
    [`filename*=cp1252''%93a%94.txt`, '“a”.txt'],
    ['filename="=?utf-8?B?w5xiZXJzaWNodC5wZGY=?="', 'Übersicht.pdf'],
    [
      'filename="=?utf-8?B?0J7RgtGH0ZHRgiDQv9C+INC/0YDQvtC10LrRgtGDLnBkZg==?="',
      'Отчёт по проекту.pdf',
    ],
    ['filename==?UTF-8*de?q?=C3=9C_a=5Fb?=', 'Ü a_b'],
    ['filename="=?utf-8?Q?=E2=82?= =?UTF-8?B?rA==?==?windows-1252?Q?=80?="', '€€'],
    ['filename="=?utf-8?Q?..=2F..=2Fa=00.txt?="', 'a.txt'],
    [`filename="=?utf-8?Q?a?="; filename*=utf-8''b`, 'b'],
    [`filename="=?utf-8?Q?a?="; filename*=utf-8''%E4`, 'a'],
    [`filename*=utf-8''${encodeURIComponent('=?utf-8?Q?a?=')}`, '=_utf-8_Q_a_='],
    ['filename="=?utf-8?Q?a?=.txt"', '=_utf-8_Q_a_=.txt'],
    ['filename="=?x-none?Q?a?="', '=_x-none_Q_a_='],
    ['filename="=?utf-8?Q?=FF?="', '=_utf-8_Q_=FF_='],
    ['size=3', undefined],
  ]) {
    it(`finds ${filename} in ${parameters}`, async () => {
      expect((await read(`attachment; ${parameters}`)).filename).to.equal(filename);
    });
  }

  for (const [what, name, safe] of [
    ['a folder', 'notes/', undefined],
    ['a hidden file', '.env', '.env'],
    ['control characters', 'a\0\r\n\x7f\x85.txt', 'a.txt'],
    ['dots around a control character', '.\0.', undefined],
    ['direction marks', 'a\u202etxt\u2066\u200f\u061c.exe', 'atxt.exe'],
    ['reserved characters', 'C:<>"|?*', 'C_______'],
    ['spaces and dots', ' \u3000a.txt. . ', 'a.txt'],
    ['a device with spaces', 'CON .tar.gz', '_CON .tar.gz'],
    ['a device with a raised digit', 'lpt¹', '_lpt¹'],
    ['the start of a device', 'console.log', 'console.log'],
    ['decomposed letters', 'e\u0301.txt', 'é.txt'],
    ['a joined emoji', '👩‍💻.png', '👩‍💻.png'],
    ['a long name', `${'a'.repeat(2000)}.txt`, `${'a'.repeat(251)}.txt`],
    ['a long name of emoji', `${'😀'.repeat(99)}.txt`, `${'😀'.repeat(62)}.txt`],
    ['a name that fits once composed', 'e\u0301'.repeat(120), 'é'.repeat(120)],
    ['a long extension', `a.${'b'.repeat(300)}`, `a.${'b'.repeat(253)}`],
    ['a cut that leaves a device', `nul${' '.repeat(300)}x`, '_nul'],
    ['a device at full length', `nul.${'a'.repeat(247)}.txt`, `_nul.${'a'.repeat(246)}.txt`],
  ]) {
    it(`makes ${what} safe, and leaves the parameter as sent`, async () => {
      const { filename, parameters } = await read(
        `inline; filename*=UTF-8''${encodeURIComponent(name)}`,
      );
      expect([filename, parameters]).to.eql([safe, { filename: name }]);
    });
  }

  it('drops a byte-order mark on every path', async () => {
    const bom = rawUtf8('\ufeff');
    for (const value of [`=${bom}${rawUtf8('é')}`, `=${bom}\xe9`, `*=utf-16le''%FF%FE%E9%00`]) {
      expect((await read(`inline; filename${value}`)).parameters.filename).to.equal('é');
    }
  });

  it('keeps an extended parameter that cannot be decoded under its own name', async () => {
    const { parameters } = await read(
      `inline; a*=x-none''${rawUtf8('é')}%41; b=plain; b*=utf-8''%E4; c*=utf-8''%41`,
    );
    expect(parameters).to.eql({ 'a*': "x-none''é%41", b: 'plain', 'b*': "utf-8''%E4", c: 'A' });
  });

  for (const [name, parameter, filename] of [
    ['TextDecoder', `filename*=ISO-8859-1''%A3.txt`, '£.txt'],
    ['TextEncoder', `filename=${'a'.repeat(300)}`, 'a'.repeat(255)],
  ]) {
    it(`needs no global ${name}, which Jest's jsdom environment lacks`, async () => {
      replace(globalThis, name, undefined);
      expect((await read(`inline; ${parameter}`)).filename).to.equal(filename);
    });
  }

  it('decodes no more than 16 extended parameters', async () => {
    const { parameters } = await read(
      Array.from({ length: 17 }, (_, n) => `p${n}*=utf-8''%41`).join(';'),
    );
    expect(parameters).to.include({ p15: 'A', 'p16*': "utf-8''%41" });
  });

  it('gives the type in lower case, and attachment for none', async () => {
    expect((await read('Form-Data; Name=a')).type).to.equal('form-data');
    expect(await read('filename="a;b.txt"')).to.eql({
      type: 'attachment',
      filename: 'a;b.txt',
      parameters: { filename: 'a;b.txt' },
    });
  });

  it('is undefined without the header, and follows one that middleware sets', () => {
    const { request } = contextOf(createApp(), {});
    expect(request.attachment).to.equal(undefined);
    request.headers['content-disposition'] = 'inline; filename="日本.txt"';
    expect(request.attachment.filename).to.equal('日本.txt');
  });
});
