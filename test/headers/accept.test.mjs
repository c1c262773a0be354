import { expect } from 'chai';
import Koa from 'koa';
import { contextOf, createApp, during, replace } from '../support/http.mjs';

/** Asks four times, so that the first, the stored, the remembered and the uncached answer are all seen. */
function answers(method, name, cases) {
  describe(`ctx.${method}()`, () => {
    for (const [header, offers, expected, options] of cases) {
      it(`gives ${expected} for ${JSON.stringify(offers)} under ${header}`, async () => {
        const headers = header === undefined ? {} : { [name]: header };
        for (const cache of [true, true, true, false]) {
          const ask = (ctx) => ctx[method](...offers);
          expect(await during(ask, { headers, options: { ...options, cache } })).to.eql(expected);
        }
      });
    }
  });
}

answers('accepts', 'accept', [
  [undefined, ['html', 'json'], 'html'],
  [undefined, ['no-such-extension'], 'no-such-extension'],
  [undefined, [], ['*/*']],
  ['', ['json'], 'json'],
  ['', [], ['*/*']],
  ['*', ['json'], 'json'],
  ['image/gif, *; q=.2', ['json', 'gif'], 'gif'],
  ['image/gif, *; q=.2', [], ['image/gif', '*/*']],
  ['*/*', ['no-such-extension', 'json'], 'json'],
  ['text/html', ['png'], false],
  ['application/javascript', ['js'], 'js'],
  ['text/html', [['json', 'html']], 'html'],
  ['text/html', [[]], ['text/html']],
  ['text/html', [undefined], ['text/html']],
  ['text/html;p="\\"", application/json', ['json'], 'json'],
  ['text/html;p="a, *"', ['json'], false],
  ['application/json;q=0, */*', ['json', 'html'], 'html'],
  ['text/*;q=.5, application/json', ['html, json'], 'json'],
  ['text/html;p="a,b"', ['json, text/html;p="a,b"'], 'text/html;p="a,b"'],
  ['application/json; charset=utf-8', ['json'], 'json'],
  ['application/json;CHARSET="UTF-8";q=0.5', ['json'], 'json'],
  ['application/json;charset=utf-8;q=0, */*', ['json'], false],
  ['application/json; charset=utf8', ['json'], 'json'],
  ['application/json;charset="UTF8";q=0, */*', ['json'], false],
  ['application/json;charset=utf8mb4', ['json'], false],
  [
    'text/html;charset=utf8',
    ['text/html;charset=gbk', 'text/html;charset=utf-8'],
    'text/html;charset=utf-8',
  ],
  ['text/html;charset=utf-8', ['text/html;charset=utf8'], 'text/html;charset=utf8'],
  ['application/json;charset=latin1', ['json'], false],
  ['application/json;charset=utf-8;v=2', ['json'], false],
  ['text/html, application/json;charset=utf-8', ['json', 'html'], 'html'],
  ['text/html;charset=utf-8', ['text/html;charset=latin1'], false],
  ['text/html;charset=utf-8', ['text/html;charset=latin1', 'html'], 'html'],
  ['text/html;charset=utf-8', ['text/html; charset=UTF-8'], 'text/html; charset=UTF-8'],
]);

answers('acceptsLanguages', 'accept-language', [
  [undefined, ['de-CH', 'en'], 'de-CH'],
  ['', ['de', 'en'], 'de'],
  ['', [], ['*']],
  ['*', [''], ['*']],
  ['*', [['']], false],
  ['fr; q=0', ['fr'], false],
  ['en_US', ['de', 'en'], 'en'],
  ['en-us', ['en_GB', 'en_US'], 'en_US'],
  ['en_US, de;q=0.5', [], ['en-US', 'de']],
  ['de', ['en, de'], 'de'],
  ['en', ['eng'], false],
  ['en-US', ['en-GB'], false],
  ['zh-Hant', ['en', 'zh-Hant-TW'], 'zh-Hant-TW'],
  ['zh-Hant', ['zh', 'zh-Hant-TW'], 'zh-Hant-TW'],
  ['zh', ['zh-Hant-TW', 'zh-Hant'], 'zh-Hant'],
  ['zh-Hant-TW', ['zh', 'zh-Hant'], 'zh-Hant'],
  ['zh-Hant-TW, en;q=0.5', ['en', 'zh-Hans', 'zh-Hant'], 'zh-Hant'],
  ['zh-Hant-TW, en-US', ['en', 'zh'], 'zh'],
  ['zh, zh-Hant;q=0', ['zh-Hant-TW', 'zh-Hans-CN'], 'zh-Hans-CN'],
  // A region implies a script.
  ['zh-TW,zh;q=0.9,en;q=0.8', ['en', 'zh-Hans', 'zh-Hant'], 'zh-Hant'],
  ['zh-CN,zh;q=0.9,en;q=0.8', ['en', 'zh-Hant', 'zh-Hans'], 'zh-Hans'],
  ['zh-TW,zh;q=0.9,en;q=0.8', ['en', 'zh-Hans'], 'zh-Hans'],
  ['zh-TW', ['zh-Hans'], false],
  ['zh_tw', ['zh', 'zh_Hant'], 'zh_Hant'],
  ['zh-TW', ['zh-Hant', 'zh-Hant-TW', 'zh-TW'], 'zh-TW'],
  ['zh-TW', ['zh-Hant', 'zh-Hans-TW', 'zh-Hant-TW'], 'zh-Hant-TW'],
  ['zh-Hant', ['zh-CN', 'zh-TW'], 'zh-TW'],
  ['zh-Hant', ['zh-TW', 'zh-Hant-TW', 'zh-Hant'], 'zh-Hant'],
  ['zh-Hant-TW, en;q=0.9', ['en', 'zh-CN', 'zh-TW'], 'zh-TW'],
  ['zh-Hant;q=0, *', ['zh-TW', 'zh-CN'], 'zh-CN'],
  ['sr-ME', ['sr-Cyrl', 'sr-Latn'], 'sr-Latn'],
  ['es-419', ['es-Latn'], 'es-Latn'],
  ['zh', ['zh-Hant', 'zh-Hans'], 'zh-Hant'],
  ['zh-T!, qq-ZZ, zh-yue-HK', ['zh-Hant', 'qq-Latn'], false],
  // A bare range takes the script of a more specific one.
  ['zh-HK,zh;q=0.9', ['en', 'zh-CN', 'zh-TW'], 'zh-TW'],
  ['zh-SG;q=0.5,zh-HK;q=0.7,zh', ['zh-CN', 'zh-TW'], 'zh-TW'],
  ['zh-HK;q=0,zh', ['zh-CN', 'zh-TW'], 'zh-CN'],
  ['zh-HK,zh;q=0.9', ['zh-TW', 'zh'], 'zh'],
  // A longer range does not lower the quality that a shorter one gives.
  ['zh,zh-CN;q=0.9,en;q=0.8', ['zh-Hans', 'zh-Hant'], 'zh-Hans'],
  ['zh,zh-CN;q=0.9,en;q=0.8', ['zh-Hant', 'zh-Hans'], 'zh-Hans'],
  ['zh,zh-TW;q=0.9,zh-CN;q=0.8', ['zh-Hans', 'zh-Hant'], 'zh-Hant'],
  ['zh,zh-Hant-TW;q=0.9', ['zh-Hans', 'zh-Hant'], 'zh-Hant'],
  ['zh,en;q=0.9,zh-CN;q=0.8', ['en', 'zh-Hans'], 'zh-Hans'],
  ['zh,zh-CN;q=0', ['zh-Hans', 'zh-Hant'], 'zh-Hant'],
  ['zh,zh-Hans;q=0.5', ['zh-Hans', 'zh-Hant'], 'zh-Hant'],
  ['*,en-US;q=0.5', ['en', 'de'], 'de'],
  // Naming a region never puts it below a region that was not named.
  ['zh,zh-CN;q=0.9', ['zh-TW', 'zh-CN'], 'zh-CN'],
  ['zh,zh-CN;q=0.9', ['zh-CN', 'zh-TW'], 'zh-CN'],
  ['de,de-DE;q=0.9', ['de-AT', 'de-DE'], 'de-DE'],
  ['de,de-DE;q=0.9', ['de-DE', 'de'], 'de'],
  ['de,de-AT;q=0.8,de-DE;q=0.9', ['de-CH', 'de-AT', 'de-DE'], 'de-DE'],
  ['de,en;q=0.9,de-DE;q=0.8', ['en', 'de-DE'], 'de-DE'],
  ['de,de-DE;q=0', ['de-DE', 'de-AT'], 'de-AT'],
  ['zh-Hant-MO,zh-TW;q=0.9', ['zh-HK', 'zh-TW'], 'zh-TW'],
  // A script that the client states matches any offer in that script.
  ['zh-Hant-MO', ['en', 'zh-CN', 'zh-TW'], 'zh-TW'],
  ['zh-Hant-MO', ['zh', 'zh-TW'], 'zh-TW'],
  ['zh-Hant-MO', ['zh-TW', 'zh-Hant'], 'zh-Hant'],
  ['zh-Hans-SG', ['zh-CN', 'zh'], 'zh'],
  ['zh-Hant-MO,en;q=0.9,zh;q=0.8', ['en', 'zh-CN', 'zh-TW'], 'zh-TW'],
  ['zh,zh-Hant-MO;q=0.9', ['zh-CN', 'zh-TW'], 'zh-TW'],
  ['zh-Hant-MO,zh-TW;q=0', ['zh-TW'], false],
  ['zh-Hant-MO,zh-Hant;q=0', ['zh-TW'], false],
  ['zh-Hant-MO;q=0,*', ['zh-MO', 'zh-TW'], 'zh-TW'],
  // Other spellings, variants and extensions.
  ['sr_RS_#Latn', ['sr-Cyrl', 'sr-Latn'], 'sr-Latn'],
  ['sr__#Latn', ['sr-Cyrl', 'sr-Latn'], 'sr-Latn'],
  ['ja_JP_JP_#u-ca-japanese', ['ja-JP'], 'ja-JP'],
  ['en_US.UTF-8', ['en-GB', 'en-US'], 'en-US'],
  ['es-u-ms-metric', ['en', 'es-ES'], 'es-ES'],
  ['de-1996', ['de-DE'], 'de-DE'],
  ['ca-ES-valencia', ['ca-ES', 'ca-ES-valencia'], 'ca-ES-valencia'],
  ['en', ['en-x-pirate', 'en'], 'en'],
  ['x-pirate', ['x-other', 'x-pirate'], 'x-pirate'],
  // Sibling regions do not match.
  ['de-AT', ['en-US', 'de-DE'], false],
  ['zh-HK', ['zh-TW', 'zh-Hant-TW'], false],
  // Two codes for one language.
  ['fil-PH,fil;q=0.9,en;q=0.8', ['en', 'tl'], 'tl'],
  ['tl', ['en', 'fil-PH'], 'fil-PH'],
  ['cmn-Hant', ['zh-CN', 'zh-TW'], 'zh-TW'],
  ['sh', ['sr-Cyrl', 'sr-Latn'], 'sr-Latn'],
  ['iw-IL', ['en', 'he'], 'he'],
  ['he, en', ['en', 'iw'], 'iw'],
  ['iw', ['he', 'iw'], 'iw'],
  ['in-ID', ['id-Latn'], 'id-Latn'],
  ['nb-NO,nb;q=0.9', ['en', 'no'], 'no'],
  ['nb-NO', ['no', 'nb'], 'nb'],
  ['no', ['nn', 'nb-NO'], 'nb-NO'],
  ['nb, no;q=0', ['no'], false],
]);

describe('a two-letter language code', () => {
  it('matches the code that Intl replaces it with, both ways', () => {
    const app = createApp();
    const choose = (header, offer) =>
      contextOf(app, { 'accept-language': header }).acceptsLanguages(offer);
    const letters = [...'abcdefghijklmnopqrstuvwxyz'];
    for (const code of letters.flatMap((first) => letters.map((second) => first + second))) {
      const [canonical] = Intl.getCanonicalLocales(code);
      expect([choose(code, canonical), choose(canonical, code)]).to.eql([canonical, code]);
    }
  });
});

describe('one long language tag beside many short ones', () => {
  it('is read at a size that quadratic work would never finish', () => {
    for (const long of [`en${'-'.repeat(400_000)};q=2`, `en${'-a'.repeat(200_000)};q=2`]) {
      const header = long + ',en-'.repeat(100_000);
      const ctx = contextOf(createApp(), { 'accept-language': header });
      expect(ctx.acceptsLanguages('en', 'de')).to.equal('en');
    }
  });
});

describe('a list with many parameters', () => {
  for (const [method, name, filler, offer] of [
    ['accepts', 'accept', 'a/b', 'text/html'],
    ['acceptsLanguages', 'accept-language', 'en', 'de'],
    ['acceptsEncodings', 'accept-encoding', 'br', 'gzip'],
    ['acceptsCharsets', 'accept-charset', 'latin1', 'utf-8'],
  ]) {
    function acceptsAfter(parameter, count) {
      const header = `${filler};${parameter},`.repeat(count) + offer;
      const ctx = contextOf(createApp(), { [name]: header });
      return [ctx[method](offer), ctx[method]().includes(offer)];
    }

    it(`accepts nothing in ctx.${method}() from its 65th parameter that is not a weight`, () => {
      const ctx = contextOf(createApp(), {
        [name]: `*,${`${filler};a=b,`.repeat(65)}${offer};q=0`,
      });
      expect([ctx[method](offer), ctx[method]()]).to.eql([false, []]);
      expect(acceptsAfter('999=a', 64)).to.eql([offer, true]);
      expect(acceptsAfter('999=a', 65)).to.eql([false, false]);
      expect(acceptsAfter(' Q = 0.5', 1000)).to.eql([offer, true]);
    });
  }
});

describe('Intl.Locale', () => {
  function countLookups(header, ...offers) {
    let count = 0;
    const construct = (target, args) => {
      count++;
      return new target(...args);
    };
    replace(Intl, 'Locale', new Proxy(Intl.Locale, { construct }));
    contextOf(createApp({}, { cache: false }), { 'accept-language': header }).acceptsLanguages(
      offers,
    );
    return count;
  }

  it('is asked only where a script can decide', () => {
    expect(countLookups('de-AT,de;q=0.9,en-US;q=0.8', 'en-GB', 'de', 'de-DE', 'zh-Hant')).to.equal(
      0,
    );
    expect(countLookups('zh-TW,zh;q=0.9', 'zh-Hans', 'zh-Hant')).to.equal(1);
  });

  it('is asked about no more than 8 ranges of a header', () => {
    const header = Array.from({ length: 900 }, (_, n) => `zh-${100 + n}`).join();
    expect(countLookups(header, 'zh-Hans', 'zh-Hant')).to.equal(8);
  });
});

const brotliFirst = { preferredEncodings: ['br', 'gzip'] };
answers('acceptsEncodings', 'accept-encoding', [
  [undefined, ['gzip', 'identity'], 'identity'],
  ['', ['gzip'], false],
  ['x-gzip', ['gzip', 'identity'], 'gzip'],
  ['br;q=0.5, X-GZIP ;q=0.8', ['br', 'gzip'], 'gzip'],
  ['x-gzip;q=0, *', ['gzip'], false],
  ['gzip', ['x-gzip'], 'x-gzip'],
  ['x-gzip2, ax-gzip', ['gzip', 'gzip2'], false],
  ['gzip, x-gzip, x-compress', [], ['gzip', 'compress', 'identity']],
  ['identity;q=0', ['identity'], false],
  ['gzip, deflate, br', ['gzip', 'br'], 'gzip'],
  ['gzip, deflate, br', ['gzip', 'br'], 'br', brotliFirst],
  ['gzip, br;q=0.9', ['gzip', 'br'], 'gzip', brotliFirst],
  ['gzip, br', [], ['br', 'gzip', 'identity'], brotliFirst],
]);

answers('acceptsCharsets', 'accept-charset', [
  [undefined, ['utf-8'], 'utf-8'],
  ['', ['utf-8'], false],
  ['utf-8;q=0.5, latin1', ['utf-8', 'latin1'], 'latin1'],
  ['utf-8;q=0.5, latin1', [], ['latin1', 'utf-8']],
]);

describe('ctx.accept', () => {
  const headers = {
    accept: 'text/html',
    'accept-language': 'de',
    'accept-encoding': 'br',
    'accept-charset': 'utf-8',
  };

  it("has each method of Koa's object, with the same answers", () => {
    const koa = contextOf(new Koa(), headers).accept;
    const ours = contextOf(createApp(), headers).accept;
    const methods = Object.keys(Object.getPrototypeOf(koa));
    expect(methods).to.have.length(10);
    for (const method of methods) expect(ours[method](), method).to.eql(koa[method]());
    expect(ours.headers).to.equal(headers);
    expect(ours.negotiator.mediaType()).to.equal('text/html');
  });

  it('redirects the four methods when assigned', () => {
    const ctx = contextOf(createApp(), {});
    ctx.accept = contextOf(new Koa(), headers).accept;
    const lists = [
      ctx.accepts(),
      ctx.acceptsLanguages(),
      ctx.acceptsEncodings(),
      ctx.acceptsCharsets(),
    ];
    expect(lists.map(([first]) => first)).to.eql(Object.values(headers));
  });

  it('follows a header that middleware rewrote', () => {
    const ctx = contextOf(createApp(), { ...headers });
    expect(ctx.accepts('json', 'html')).to.equal('html');
    ctx.headers.accept = 'application/json';
    expect(ctx.accepts('json', 'html')).to.equal('json');
    ctx.request.header = { accept: ['image/png', 'text/html'] };
    expect(ctx.accepts('json', 'html')).to.equal('html');
  });

  it('shares no array with a caller', () => {
    const ctx = contextOf(createApp(), headers);
    const offers = ['json', 'html'];
    for (let sighting = 0; sighting < 3; sighting++) ctx.accepts().push('changed');
    expect(ctx.accepts()).to.eql(['text/html']);
    expect(ctx.accepts(offers)).to.equal('html');
    offers.pop();
    expect(ctx.accepts(offers)).to.equal(false);
  });
});
