import assert from 'node:assert';
import * as contentDisposition from 'content-disposition-2';
import Koa from 'koa';
import { extend } from 'koa-ambient';
import proxyAddr from 'proxy-addr';
import sanitize from 'sanitize-filename';
import { alternate, COMPARISON, printComparison, printHeading } from './stats.mjs';
import {
  CHROME,
  CLIENTS,
  createContext,
  negotiateAll,
  neverSeen,
  TRUSTED,
  unique,
} from './traffic.mjs';

const WARM_UP_ROUNDS = 4;
const ROUNDS = 21;
const BATCHES = 30;
/** Few enough that a `ctx` is still in the processor's cache when it is read, as in a server. */
const BATCH_SIZE = 100;

const trust = proxyAddr.compile([...TRUSTED, 'fd00::/8']);
const apps = { peer: new Koa({ proxy: true }), ours: extend(new Koa({ proxy: true })) };

const client = (n) => CLIENTS[n % CLIENTS.length];
const typeAndCharset = ({ request }) => [request.type, request.charset];
const json = { 'content-type': 'application/json; charset=utf-8' };
const multipart = () => ({
  'content-type': `multipart/form-data; boundary=----FormBoundary${unique()}`,
});
const ipv4Client = (n) => ({
  'x-forwarded-for': `203.${(n >> 16) & 255}.${(n >> 8) & 255}.${n & 255}, 10.0.0.2`,
});
const address = {
  peerName: 'proxy-addr',
  peer: (ctx) => proxyAddr(ctx.req, trust),
  ours: (ctx) => ctx.ip,
};
const ipv6Address = (n) => {
  const [high, low] = [(n >> 15) + 1, (n & 32767) + 1].map((group) => group.toString(16));
  return n % 10 ? `2001:db8:${high}:4b00:9d3e:71c:e2a5:${low}` : `2001:db8:${high}::${low}`;
};
const origin = (protocol, host) => ({
  peerName: 'Koa, which checks no trust',
  headers: (n) => ({
    ...ipv4Client(n),
    'x-forwarded-proto': protocol,
    host: 'shop.example',
    'x-forwarded-host': host,
  }),
  ours: (ctx) => [ctx.protocol, ctx.host, ctx.host, ctx.host],
});
const attachment = (fallback) => ({
  peerName: 'content-disposition 2',
  headers: (n) => ({
    'content-disposition': `attachment; ${fallback(n)}filename*=UTF-8''r%C3%A9sum%C3%A9%20%E2%82%AC%20${n}.pdf`,
  }),
  peer: (ctx) =>
    contentDisposition.parse(ctx.req.headers['content-disposition']).parameters.filename,
  ours: (ctx) => ctx.request.attachment.filename,
});
const safeAttachment = (fallback) => {
  const row = attachment(fallback);
  return {
    ...row,
    peerName: `${row.peerName}, sanitize-filename`,
    peer: (ctx) => sanitize(row.peer(ctx)),
  };
};
const plainName = (n) => `filename="resume EUR ${n}.pdf"; `;

/** Larger than a core's own caches, so that walking it leaves nothing else in them. */
const BALLAST = new Uint8Array(4 * 1024 * 1024);

const ROWS = [
  { work: "`accepts*`: Chrome's headers", target: 8, headers: () => CHROME },
  {
    work: "`accepts*`: Chrome's headers, with a cold CPU cache",
    headers: () => CHROME,
    cold: true,
  },
  { work: '`accepts*`: unique headers in every request', target: 0.7, headers: neverSeen },
  { work: '`accepts*`: 30 kinds of client', headers: client },
  {
    work: '`accepts*`: 30 kinds of client, and 5% unique headers',
    headers: (n) => (n % 20 ? client(n - Math.ceil(n / 20)) : neverSeen()),
  },
  {
    work: '`accepts*`: 30 kinds of client, during a flood of unique headers',
    headers: client,
    flood: neverSeen,
  },
  {
    work: '`ip`: an IPv4 client',
    target: 5,
    headers: ipv4Client,
    ...address,
  },
  {
    work: '`ip`: an IPv4 client, on a dual-stack socket',
    headers: ipv4Client,
    remoteAddress: '::ffff:10.0.0.1',
    ...address,
  },
  {
    work: '`ip`: an IPv6 client',
    target: 4,
    headers: (n) => ({ 'x-forwarded-for': `${ipv6Address(n)}, 10.0.0.2` }),
    ...address,
  },
  {
    work: '`protocol` and `host`: one value in each forwarding header',
    target: 1,
    ...origin('https', 'shop.example'),
  },
  {
    work: '`protocol` and `host`: two values in each forwarding header',
    target: 0.7,
    ...origin('https, http', 'shop.example, inner.example'),
  },
  { work: '`type` and `charset`: JSON', target: 4, headers: () => json, ours: typeAndCharset },
  {
    work: '`type` and `charset`: JSON, during a flood of unique headers',
    headers: () => json,
    ours: typeAndCharset,
    flood: multipart,
  },
  {
    work: '`type` and `charset`: multipart, with a unique boundary',
    headers: multipart,
    ours: typeAndCharset,
  },
  { work: '`request.attachment`: a UTF-8 `filename*`', target: 0.6, ...attachment(() => '') },
  {
    work: '`request.attachment`: both `filename` and `filename*`',
    target: 0.7,
    ...attachment(plainName),
  },
  {
    work: '`request.attachment`: a safe name from `filename*`',
    target: 1.1,
    ...safeAttachment(() => ''),
  },
  {
    work: '`request.attachment`: a safe name from both',
    target: 1.1,
    ...safeAttachment(plainName),
  },
];

export default async function benchGetters(filter = '') {
  printHeading(...COMPARISON);
  for (const row of ROWS.filter(({ work }) => work.includes(filter))) {
    const { headers, remoteAddress, flood, cold, ours = negotiateAll, peer = ours } = row;
    const read = { ours, peer };
    assert.deepEqual(
      ours(createContext(apps.ours, headers(1))),
      peer(createContext(apps.peer, headers(1))),
    );

    const size = cold ? 1 : BATCH_SIZE;
    let requests = 0;
    const measure = (name) => {
      let elapsed = 0;
      for (let batch = 0; batch < BATCHES; batch++) {
        // The other libraries have no cache, so a flood would not affect them.
        if (flood && name === 'ours') {
          for (let n = 0; n < 9 * BATCH_SIZE; n++) ours(createContext(apps.ours, flood()));
        }
        const contexts = Array.from({ length: size }, () => {
          const ctx = createContext(apps[name], headers(requests), remoteAddress);
          requests++;
          return ctx;
        });
        if (cold) for (let index = 0; index < BALLAST.length; index += 64) BALLAST[index]++;
        elapsed += time(read[name], contexts);
      }
      return (elapsed * 1000) / (BATCHES * size);
    };
    await alternate(WARM_UP_ROUNDS, ['peer', 'ours'], measure);
    const times = await alternate(ROUNDS, ['peer', 'ours'], measure);
    printComparison({ peerName: 'Koa', ...row }, times.peer, times.ours);
  }
}

function time(read, contexts) {
  const start = performance.now();
  // Keeping the results stops the compiler from dropping the work.
  for (let index = 0; index < contexts.length; index++) contexts[index] = read(contexts[index]);
  return performance.now() - start;
}
