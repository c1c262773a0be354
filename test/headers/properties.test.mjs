import { isIP, SocketAddress } from 'node:net';
import path from 'node:path';
import { expect } from 'chai';
import * as contentDisposition from 'content-disposition-2';
import * as contentType from 'content-type';
import fc from 'fast-check';
import ipaddr from 'ipaddr.js';
import Koa from 'koa';
import { runInCtx } from 'koa-ambient';
import Negotiator from 'negotiator';
import proxyAddr from 'proxy-addr';
import { contextOf, createApp } from '../support/http.mjs';
import { KOA_3 } from '../support/outcome.mjs';

fc.configureGlobal({ seed: 7239, numRuns: Number(process.env.PROPERTY_RUNS ?? 1000) });

const holds = (...args) => {
  const check = args.pop();
  // The result of `check` is dropped, because fast-check would take it for the verdict.
  const predicate = (...values) => {
    check(...values);
  };
  fc.assert(fc.property(...args, predicate));
};
const oneOf = fc.constantFrom;
const joined = (item, separator, limits) =>
  fc.array(item, limits).map((items) => items.join(separator));
const concat = (...parts) => fc.tuple(...parts).map((texts) => texts.join(''));

const byte = fc.integer({ min: 0, max: 255 }).map((code) => String.fromCharCode(code));
const fragment = oneOf(
  ...',;="\\ \t*/:.[]%\'@-_',
  ...['for=', 'host=', 'proto=', 'q=', 'charset=', 'utf-8', 'filename=', "filename*=UTF-8''"],
  ...['text/html', '10.0.0.2', '203.0.113.7', '::', 'ffff', '%E2', 'bytes=', '0', '__proto__'],
);
const junk = joined(fc.oneof({ arbitrary: fragment, weight: 5 }, byte), '', {
  maxLength: 24,
  size: 'max',
});

const ipv6 = fc.oneof(
  // proxy-addr reads only some of the forms that end in dotted decimal.
  fc.ipV6().filter((address) => !address.includes('.')),
  joined(oneOf('0', '0', '1', 'FFFF', '0a0'), ':', { minLength: 8, maxLength: 8 }),
);
const address = fc.oneof(
  fc.ipV4(),
  ipv6,
  oneOf('10.0.0.2', '::ffff:10.9.0.1', '127.0.0.1', '::1', 'fd00::1', 'fe80::1', '172.16.0.1'),
);

/** By libuv's parser and ipaddr.js's writer; the library uses the URL parser for both. */
function canonical(text) {
  if (isIP(text) === 4) return text;
  const { address } = new SocketAddress({ address: text, family: 'ipv6' });
  // Without the zero, ipaddr.js takes ::1.2.3.4 for a mapped address.
  return ipaddr.process(address.replace(/^::\d+\./, '0$&')).toString();
}

const HEADERS = ['accept', 'accept-language', 'accept-encoding', 'accept-charset', 'host', 'range']
  .concat('content-type', 'content-disposition', 'x-requested-with', 'x-request-id', 'forwarded')
  .concat('x-forwarded-for', 'x-forwarded-proto', 'x-forwarded-host', 'cloudfront-viewer-address');
const allHeaders = (text) => Object.fromEntries(HEADERS.map((name) => [name, text]));
const proxyIpHeader = oneOf('X-Forwarded-For', 'Forwarded', 'CloudFront-Viewer-Address');
const behind = (proxyIpHeader, trustProxy) => {
  const hostHeader = proxyIpHeader === 'Forwarded' ? undefined : 'X-Forwarded-Host';
  return createApp({ proxy: true, proxyIpHeader }, { trustProxy, hostHeader });
};

describe('for any header text', () => {
  const readAll = ({ request }) => [
    ...['accepts', 'acceptsLanguages', 'acceptsEncodings', 'acceptsCharsets'].flatMap((method) => [
      request[method](),
      request[method]('html', 'utf-8'),
    ]),
    ...[
      'ip',
      'ips',
      'protocol',
      'secure',
      'host',
      'hostname',
      'type',
      'charset',
      'contentType',
      'attachment',
      'xhr',
      'requestId',
    ].map((name) => request[name]),
    request.range(100, { combine: true }),
  ];

  it('no getter throws, and the cache changes no answer', () => {
    holds(junk, proxyIpHeader, oneOf(undefined, '10.0.0.1'), (text, proxyIpHeader, trustProxy) => {
      const read = (cache) => {
        const options = { cache, trustProxy, requestId: { generate: () => 'id' } };
        return readAll(
          contextOf(createApp({ proxy: true, proxyIpHeader }, options), allHeaders(text)),
        );
      };
      const uncached = read(false);
      for (let sighting = 0; sighting < 3; sighting++) expect(read(true)).to.eql(uncached);
    });
  });

  it("ip is a canonical address, or ''", () => {
    holds(fc.oneof(junk, address, concat(address, fragment)), proxyIpHeader, (text, name) => {
      const { ip } = contextOf(behind(name), allHeaders(text), text);
      if (ip !== '') expect(ip).to.equal(canonical(ip));
    });
  });

  it("what stands left of an untrusted client's entry changes nothing", () => {
    const entries = {
      'X-Forwarded-For': '[2001:db8::7]:80, 10.0.0.2',
      Forwarded: 'for="[2001:db8::7]";proto=https;host="a:1", for=10.0.0.2;proto=http',
    };
    holds(junk, oneOf(...Object.keys(entries)), (text, name) => {
      const { ip, protocol, host } = contextOf(behind(name, '10.0.0.0/8'), {
        [name.toLowerCase()]: `${text}, ${entries[name]}`,
        'x-forwarded-proto': `${text}, https, http`,
        'x-forwarded-host': `${text}, a:1, b`,
      });
      expect([ip, protocol, host]).to.eql(['2001:db8::7', 'https', 'a:1']);
    });
  });

  it("the host from a trusted peer is Koa's, and the protocol is http or https", () => {
    const value = fc.oneof(junk, fc.domain(), oneOf('https', 'HTTP', 'a:80'));
    const apps = [behind(undefined, '10.0.0.1'), new Koa({ proxy: true })];
    holds(
      // Koa 2.15 keeps the userinfo of a host.
      value.filter((text) => !text.includes(',') && (KOA_3 || !text.includes('@'))),
      (text) => {
        const headers = { host: 'app', 'x-forwarded-proto': text, 'x-forwarded-host': text };
        const [ours, koa] = apps.map((app) => contextOf(app, headers));
        expect([ours.protocol, ours.host]).to.eql([text === 'https' ? text : 'http', koa.host]);
      },
    );
  });

  it("ctx.is() matches no header whose type is ''", () => {
    const app = createApp();
    holds(concat(oneOf('', 'text/html'), junk), (text) => {
      const ctx = contextOf(app, { 'content-type': text, 'content-length': '1' });
      if (ctx.request.type === '') expect([ctx.is(), ctx.is('html', '*/*')]).to.eql([false, false]);
    });
  });

  it('a broken parameter hides no good one', () => {
    const app = createApp();
    holds(
      // A comma, a space and a type is no broken parameter, but a second header.
      junk.filter((text) => !/charset|,[ \t]+[^ \t,;]+\//.test(text)),
      (text) => {
        const { request } = contextOf(app, { 'content-type': `a/b; x=${text}; charset=gbk` });
        expect(request.charset).to.equal('gbk');
      },
    );
  });
});

describe('for text near a special rule', () => {
  const near = (...pieces) =>
    joined(fc.oneof(oneOf(...pieces), oneOf(...pieces), fragment), '', {
      size: 'max',
      maxLength: 12,
    });
  const app = createApp({}, { cache: false });

  it('a language is chosen exactly where the tags agree once the script is spelt out', () => {
    const tag = concat(
      oneOf('zh', 'sr', 'he', 'iw'),
      oneOf('', '-Hant', '-Hans', '-Latn'),
      oneOf('', '-TW', '-CN', '-HK', '-ME'),
    );
    const spell = (text) => {
      const locale = new Intl.Locale(text);
      return `${locale.region ? locale.maximize() : locale}-`;
    };
    holds(tag, tag, (range, offer) => {
      const [a, b] = [range, offer].map(spell);
      const { script } = new Intl.Locale(range);
      const inStatedScript = Boolean(script) && b.startsWith(a.slice(0, 'zh-Hant-'.length));
      const answer = contextOf(app, { 'accept-language': range }).acceptsLanguages(offer);
      expect(answer).to.equal((a.startsWith(b) || b.startsWith(a) || inStatedScript) && offer);
    });
  });

  it('no language, encoded word or joined type throws', () => {
    const text = near(
      'zh',
      'zh-',
      'TW',
      'Hant',
      '419',
      'nb',
      'x-gzip',
      'filename==?utf-8?',
      'B?',
      'Q?',
      '?=',
      '=E2',
      ', a/b',
    );
    holds(text, (text) => {
      const { request } = contextOf(app, allHeaders(text));
      expect([false, 'zh-Hant', 'zh-CN', 'no']).to.include(
        request.acceptsLanguages('zh-Hant', 'zh-CN', 'no'),
      );
      expect([false, 'gzip']).to.include(request.acceptsEncodings('gzip'));
      expect(request.attachment?.filename ?? '').to.not.match(/[/\\?]/);
      expect(request.contentType?.type ?? '').to.equal(request.type);
    });
  });

  it('a type that is sent twice reads as if sent once', () => {
    const parameters = fc.dictionary(oneOf('a', 'charset'), near(', a/b', 'utf-8'));
    holds(parameters, oneOf(',', ', '), (parameters, comma) => {
      const once = contentType.format({ type: 'text/html', parameters });
      const read = (header) => contextOf(app, { 'content-type': header }).request.contentType;
      expect(read(once + comma + once))
        .to.eql(read(once))
        .and.to.include({ type: 'text/html' });
    });
  });

  it('encoded words give the name that filename* gives, wherever they are cut', () => {
    const word = (bytes, index) =>
      index % 2
        ? `=?utf-8?B?${bytes.toString('base64')}?=`
        : `=?UTF-8?q?${bytes.toString('hex').replace(/../g, '=$&')}?=`;
    const read = (parameter) =>
      contextOf(app, { 'content-disposition': `inline; ${parameter}` }).request.attachment;
    holds(concat(oneOf('a'), fc.string({ unit: 'binary' })), fc.nat(20), (name, at) => {
      const bytes = Buffer.from(name);
      const words = [bytes.subarray(0, at), bytes.subarray(at)].map(word).join(' ');
      expect(read(`filename="${words}"`)).to.eql(
        read(`filename*=utf-8''${encodeURIComponent(name)}`),
      );
    });
  });

  it('a suffix range is the end of the file, or all of it', () => {
    holds(fc.integer({ min: 1, max: 50 }), fc.integer({ min: 1, max: 100 }), (size, length) => {
      const ranges = contextOf(app, { range: `bytes=-${length}` }).range(size);
      expect(ranges).to.eql([{ start: Math.max(size - length, 0), end: size - 1 }]);
    });
  });

  it('empty list elements change no range', () => {
    const position = oneOf('', '0', '7', '30', '500');
    const gap = joined(oneOf(',', ' ', '\t'), '');
    const members = fc.array(fc.tuple(gap, concat(position, oneOf('-'), position), gap));
    const read = (list) => {
      const ranges = contextOf(app, { range: `items=${list.join(',')}` }).range(50);
      return { ranges, type: ranges.type };
    };
    holds(members, (list) => {
      expect(read(list.map((parts) => parts.join('')))).to.eql(
        read(list.map(([, range]) => range)),
      );
    });
  });

  it('trusted hops on Unix sockets change no address', () => {
    const hops = fc.array(oneOf('unix:', '10.0.0.2', '203.0.113.7', 'unknown'), { maxLength: 6 });
    holds(hops, oneOf(undefined, '10.0.0.0/8 unix'), (hops, trustProxy) => {
      const ips = (list) =>
        contextOf(behind(undefined, trustProxy), { 'x-forwarded-for': list.join() }).ips;
      expect(ips(hops)).to.eql(ips(hops.filter((hop) => hop !== 'unix:')));
    });
  });
});

describe('addresses', () => {
  it('are those of node:net, written as ipaddr.js writes them', () => {
    const nearIPv4 = joined(oneOf('0', '00', '01', '9', '10', '255', '256', '', 'a', '1e1'), '.', {
      minLength: 3,
      maxLength: 5,
    });
    const app = createApp();
    holds(fc.oneof(fc.ipV6(), address, concat(oneOf('', '::ffff:', '::'), nearIPv4)), (text) => {
      expect(contextOf(app, {}, text).ip).to.equal(isIP(text) ? canonical(text) : '');
    });
  });

  it('that look canonical already are so', () => {
    const groups = (maxLength) =>
      joined(oneOf('1', '1', 'a0', 'ffff', 'ffff', '0', '0', '01', 'A', '12345'), ':', {
        maxLength,
        size: 'max',
      });
    const eight = joined(oneOf('0', '1', 'ffff'), ':', { minLength: 7, maxLength: 9 });
    const plain = (maxLength) => joined(oneOf('1', 'a0'), ':', { maxLength });
    const app = createApp();
    holds(
      fc.oneof(
        eight,
        concat(groups(5), oneOf('::'), groups(5)),
        concat(plain(7), oneOf('::', ':', ':::'), plain(7)),
      ),
      (text) => {
        expect(contextOf(app, {}, text).ip).to.equal(isIP(text) ? canonical(text) : '');
      },
    );
  });

  it('are trusted as proxy-addr trusts them', () => {
    const range = fc.oneof(
      oneOf('loopback', 'linklocal', 'uniquelocal', '10.0.0.0/255.255.0.0', '::ffff:10.0.0.0/104'),
      address,
      concat(fc.ipV4(), oneOf('/1', '/2', '/7', '/32')),
      concat(oneOf('8000::', '::', 'fd00::', '1::'), oneOf('/1', '/9', '/64', '/127')),
    );
    holds(fc.array(range, { minLength: 1 }), address, fc.array(address), (ranges, peer, hops) => {
      const ctx = contextOf(
        behind(undefined, ranges),
        { 'x-forwarded-for': hops.join(', ') },
        peer,
      );
      const [, ...expected] = proxyAddr.all(ctx.req, ranges).map(canonical);
      expect([ctx.ips, ctx.ip]).to.eql([expected.reverse(), canonical(proxyAddr(ctx.req, ranges))]);
    });
  });
});

describe('negotiation agrees with negotiator', () => {
  const weight = oneOf('', '', ';q=0', ';q=0.5', '; q=0.8', ';Q=1', ';q="0.5"', ';q=');
  const preferred = ['br', 'gzip'];
  const app = createApp({}, { preferredEncodings: preferred });

  /** Whether a region has a lower quality than its bare language, which we do not hold against it. */
  function demotesRegion(header) {
    const ranges = header.split(',').map((range) => contentType.parse(range));
    const quality = ({ parameters }) => Number(parameters.q || 1);
    return ranges.some((region) =>
      ranges.some(
        (bare) =>
          region.type.startsWith(`${bare.type}-`) &&
          quality(region) > 0 &&
          quality(region) < quality(bare),
      ),
    );
  }

  for (const [method, name, theirs, offered, wildcards] of [
    [
      'accepts',
      'accept',
      'mediaTypes',
      [
        'text/html',
        'TEXT/csv',
        'text/html;level=1',
        'a/b;charset=gbk',
        'a/b;p="x, *;charset=utf-8"',
      ],
      ['*/*', 'text/*'],
    ],
    [
      'acceptsLanguages',
      'accept-language',
      'languages',
      ['en', 'en-US', 'EN-gb', 'de', 'de-CH', 'eng'],
      ['*'],
    ],
    ['acceptsEncodings', 'accept-encoding', 'encodings', ['gzip', 'br', 'identity', 'ZSTD'], ['*']],
    ['acceptsCharsets', 'accept-charset', 'charsets', ['utf-8', 'UTF-8', 'latin1'], ['*']],
  ]) {
    it(`on ${name}`, () => {
      const header = joined(concat(oneOf('', ' '), oneOf(...offered, ...wildcards), weight), ',', {
        minLength: 1,
        maxLength: 6,
      });
      holds(header, fc.array(oneOf(...offered), { maxLength: 4 }), (header, offers) => {
        fc.pre(name !== 'accept-language' || !demotesRegion(header));
        const ctx = contextOf(app, { [name]: header });
        const all = new Negotiator(ctx.req)[theirs](offers[0] && offers, { preferred });
        expect(ctx[method](offers)).to.eql(offers[0] ? (all[0] ?? false) : all);
      });
    });
  }
});

describe('well-formed parameters', () => {
  const app = createApp();
  const parameters = (value) => fc.dictionary(oneOf('a', 'b', 'charset', 'filename'), value);

  it('read as content-type reads them', () => {
    holds(parameters(fc.string()), (parameters) => {
      const header = contentType.format({ type: 'Text/Plain', parameters });
      const { request } = contextOf(app, { 'content-type': header });
      expect(request.contentType.parameters).to.eql({ ...contentType.parse(header).parameters });
      expect(request.charset).to.match(/^[a-z\d!#$%&'*+.^_`|~-]*$/);
      if (/^[\w-]+$/.test(parameters.charset ?? '')) {
        expect(request.charset).to.equal(parameters.charset.toLowerCase());
      }
    });
  });

  it('read back as content-disposition wrote them', () => {
    const text = fc.oneof(fc.string(), concat(oneOf('€'), fc.string({ unit: 'binary' })));
    holds(parameters(text), (parameters) => {
      const header = contentDisposition.format({ type: 'inline', parameters });
      const { attachment } = contextOf(app, { 'content-disposition': header }).request;
      expect(attachment.parameters).to.eql(parameters);
    });
  });
});

describe('a filename', () => {
  const app = createApp();
  const read = (header) => contextOf(app, { 'content-disposition': header }).request.attachment;
  const extended = (name) => `inline; filename*=UTF-8''${encodeURIComponent(name)}`;
  const piece = oneOf(
    ...'/\\.. :*\0\u202e\u0301\xa0e😀',
    '..',
    'C:',
    'nul',
    'COM1',
    '.txt',
    ' '.repeat(250),
    'é'.repeat(125),
  );
  const name = fc.oneof(joined(piece, ''), fc.string({ unit: 'binary' }), fc.string());

  it('never leaves its folder, and is safe by each rule', () => {
    holds(fc.oneof(name.map(extended), concat(oneOf('filename='), junk)), (header) => {
      const { filename } = read(header);
      if (filename === undefined) return;
      for (const [flavour, folder] of [
        [path.posix, '/up'],
        [path.win32, 'C:\\up'],
      ]) {
        expect(flavour.resolve(folder, filename)).to.equal(folder + flavour.sep + filename);
      }
      expect(filename).to.not.match(
        /[\p{Cc}\p{Bidi_Control}<>:"|?*/\\]|^\s|[\s.]$|^(nul|com1) *(\.|$)/iu,
      );
      expect(filename).to.equal(filename.normalize());
      expect(Buffer.byteLength(filename)).to.be.within(1, 255);
      expect(read(extended(filename)).filename).to.equal(filename);
    });
  });

  it('that looks ordinary comes out as it does behind a folder, which takes the long way', () => {
    const agree = (name) =>
      expect(read(extended(name)).filename).to.equal(read(extended(`d/${name}`)).filename);
    holds(name, agree);
    for (let code = 0; code <= 0xffff; code++) {
      const char = String.fromCharCode(code).toWellFormed();
      agree(`${char}e${char}`);
    }
  });

  it('is decoded as TextDecoder decodes it', () => {
    const bytes = fc.oneof(
      fc.uint8Array(),
      name.map((text) => Buffer.from(text)),
    );
    holds(bytes, (bytes) => {
      const escaped = Buffer.from([0x61, ...bytes])
        .toString('hex')
        .replace(/../g, '%$&');
      const { parameters } = read(`inline; filename*=utf-8''${escaped}`);
      expect(parameters.filename).to.equal(new TextDecoder().decode(Buffer.from([0x61, ...bytes])));
    });
  });

  it('that ctx.attachment() wrote reads back', () => {
    const letter = oneOf(..."aZ9é€日😀 .;,=%'()#&+", '%20');
    const koa = new Koa();
    const written = (name) => (ctx) => {
      ctx.attachment(name);
      return ctx.response.get('Content-Disposition');
    };
    return fc.assert(
      fc.asyncProperty(concat(oneOf('a', 'é'), joined(letter, ''), oneOf('.txt')), async (name) => {
        expect(read(await runInCtx({ app: koa }, written(name))).filename).to.equal(name);
      }),
    );
  });
});
