import { expect } from 'chai';
import { during } from '../support/http.mjs';

const read = (name, value, fn) => during(fn, { headers: { [name]: value } });

describe('the page on getters is right about', () => {
  it('an empty Accept-Language list', async () => {
    const choose = (header) => read('Accept-Language', header, (ctx) => ctx.acceptsLanguages('de'));
    expect([await choose(''), await choose(',')]).to.eql(['de', false]);
  });

  it('a malformed parameter in Accept', async () => {
    const choose = (header) => read('Accept', header, (ctx) => ctx.accepts('html'));
    expect([await choose('text/html;flag'), await choose('text/html;a b=c')]).to.eql([
      'html',
      false,
    ]);
  });

  it('a malformed parameter in Content-Type', async () => {
    const header = 'text/html; flag; a b=c; charset=gbk';
    const { parameters } = await read('Content-Type', header, (ctx) => ctx.request.contentType);
    expect({ ...parameters }).to.eql({ charset: 'gbk' });
  });

  for (const [what, value, filename] of [
    ['a quoted filename*', `"UTF-8''r%C3%A9sum%C3%A9.pdf"`, 'résumé.pdf'],
    ['ISO-8859-1', "ISO-8859-1''%80%E9.txt", '€é.txt'],
  ]) {
    it(what, async () => {
      const header = `attachment; filename=plain; filename*=${value}`;
      const attachment = await read('Content-Disposition', header, (ctx) => ctx.request.attachment);
      expect(attachment.filename).to.equal(filename);
    });
  }
});
