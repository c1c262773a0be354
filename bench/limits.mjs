import Koa from 'koa';
import { extend } from 'koa-ambient';
import { mixedShapes, repeatedShapes } from './long-headers.mjs';
import { alternate, median, printHeading, printRow } from './stats.mjs';
import { createContext } from './traffic.mjs';

const SMALL = 16 * 1024;
const LARGE = 10 * SMALL;
const ROUNDS = 7;
/** Every shape is timed once, and only this many of the slowest are then timed with care. */
const FINALISTS = 8;

const trusting = (proxyIpHeader) =>
  extend(new Koa({ proxy: true, proxyIpHeader }), {
    trustProxy: '10.0.0.0/8, unix',
    hostHeader: proxyIpHeader === 'Forwarded' ? 'Forwarded' : 'X-Forwarded-Host',
    requestId: { header: 'X-Request-Id' },
  });
const plain = trusting('X-Forwarded-For');
const origin = (ctx) => [ctx.ip, ctx.protocol, ctx.hostname];

function negotiation(method, header, offers, starts, entries) {
  const shapes = { header, starts, entries };
  return [
    { getter: `\`${method}(${offers})\``, read: (ctx) => ctx[method](offers), ...shapes },
    { getter: `\`${method}()\``, read: (ctx) => ctx[method](), ...shapes },
  ];
}

const contentType = {
  header: 'content-type',
  starts: ['a', 'a/b;p=', 'a/b;p="', 'a/b, a/b;charset='],
  entries: ['a/b', 'a=b', 'a="', 'charset=a', 'a=b,a/b', '='],
  separator: ';',
};

/** `starts` are beginnings that lead a long entry deep into the parser. `entries` are short. */
const GETTERS = [
  ...negotiation(
    'accepts',
    'accept',
    ['json', 'html', 'text'],
    ['', 'a/b;charset=utf-8;p="', 'text/html;p='],
    ['/', '*', '*/*', 'text/*', 'text/html', '*/*;a=b', '*;charset=utf8'],
  ),
  ...negotiation(
    'acceptsLanguages',
    'accept-language',
    ['en', 'de', 'zh-Hans', 'zh-Hant'],
    ['en', 'zh', 'zh-TW'],
    ['a', '*', 'en', 'en-', 'en-a', 'en_US', 'zh', 'zh-TW', 'zh-Hant', 'zh;q=0.1', 'iw'],
  ),
  ...negotiation(
    'acceptsEncodings',
    'accept-encoding',
    ['br', 'gzip', 'identity'],
    ['br'],
    ['a', '*', 'br', 'x-gzip', 'br;q=0.1'],
  ),
  ...negotiation(
    'acceptsCharsets',
    'accept-charset',
    ['utf-8', 'latin1'],
    ['utf-8'],
    ['a', '*', 'utf-8', 'a;q=0.1'],
  ),
  {
    getter: '`ip`',
    read: origin,
    header: 'x-forwarded-for',
    starts: ['', '[::1%'],
    entries: ['', '10.0.0.2', '::ffff:a00:2', '[::ffff:10.0.0.2]:80', 'unix:'],
  },
  {
    getter: '`ip`, `protocol`, `host` from `Forwarded`',
    read: origin,
    header: 'forwarded',
    starts: ['for=', 'host="', 'for=10.0.0.2;host='],
    entries: ['', 'for=10.0.0.2', 'for="[::ffff:a00:2]";proto=https', 'for=unix:', 'a="', '"'],
    app: trusting('Forwarded'),
  },
  {
    getter: '`protocol`',
    read: origin,
    header: 'x-forwarded-proto',
    starts: ['a'],
    entries: ['', ' ', 'https'],
  },
  {
    getter: '`host`',
    read: origin,
    header: 'x-forwarded-host',
    starts: ['a', 'a@', '['],
    entries: ['', ' ', 'a', '[::1]'],
  },
  {
    getter: '`type`, `charset`, `contentType`',
    read: ({ request }) => [request.type, request.charset, request.contentType],
    ...contentType,
  },
  { getter: '`is`', read: (ctx) => ctx.is('json'), ...contentType },
  {
    getter: '`attachment`',
    read: (ctx) => ctx.request.attachment,
    header: 'content-disposition',
    starts: ['filename=', 'filename==?a?Q?', 'filename="a', "filename*=utf-8''a"],
    entries: ['=', 'a=\xe9', 'a="', 'a*=b', 'filename=', 'filename==?a?Q??=', "filename*=gbk''%"],
    separator: ';',
  },
  {
    getter: '`range`',
    read: (ctx) => ctx.range(9, { combine: true }),
    header: 'range',
    starts: ['bytes=0-1', 'bytes=-'],
    entries: ['', '0-', '-1', '-99', '3-4', 'bytes=0-1'],
  },
  {
    getter: '`xhr`',
    read: (ctx) => ctx.xhr,
    header: 'x-requested-with',
    starts: [''],
    entries: ['XMLHttpRequest'],
  },
  {
    getter: '`requestId`',
    read: (ctx) => ctx.requestId,
    header: 'x-request-id',
    starts: [''],
    entries: ['a'],
  },
];

/** Linear work grows about tenfold between the two sizes, quadratic work a hundredfold. */
export default async function benchLimits(seed = '1') {
  printHeading('Getter', 'Slowest header', '16 KiB, ms', '160 KiB, ms', 'Growth', 'Most growth');
  for (const subject of GETTERS) {
    const shapes = [...repeatedShapes(subject), ...mixedShapes(subject, Number(seed))];
    const finalists = shapes
      .map((shape) => ({ shape, ms: timeOneRead(subject, shape.build(LARGE)) }))
      .sort((a, b) => b.ms - a.ms)
      .slice(0, FINALISTS);

    const results = [];
    for (const { shape } of finalists) results.push(await timeBothSizes(subject, shape));
    const [{ name, small, large, growth }] = results.sort((a, b) => b.small - a.small);
    const most = Math.max(...results.map((result) => result.growth));
    const figures = [small.toFixed(3), large.toFixed(3), growth.toFixed(1), most.toFixed(1)];
    printRow(subject.getter, name, ...figures);
  }
}

async function timeBothSizes(subject, { name, build }) {
  const values = { small: build(SMALL), large: build(LARGE) };
  const times = await alternate(ROUNDS, ['small', 'large'], (size) =>
    timeOneRead(subject, values[size]),
  );
  const [small, large] = [median(times.small), median(times.large)];
  return { name, small, large, growth: large / small };
}

function timeOneRead({ app = plain, header, read }, value) {
  // Equal bytes at both sizes, so that both meet the garbage collector equally often.
  const contexts = Array.from({ length: Math.round(LARGE / value.length) }, () =>
    createContext(app, { [header]: value, 'content-length': '1' }),
  );
  const begin = performance.now();
  contexts.forEach(read);
  return (performance.now() - begin) / contexts.length;
}
