import { expect } from 'chai';
import serverless from 'serverless-http';
import { codeBlocks, tableRows } from '../support/docs.mjs';
import { createApp, during } from '../support/http.mjs';
import { gatewayEvent } from '../support/serverless.mjs';

const SITE = 'shop.example';
const [INNER, CLOUDFLARE, CDN, BALANCER] = ['10.0.0.1', '198.51.100.1', '192.0.2.7', '192.0.2.80'];
const FORGED = '192.0.2.66';

/** What the table leaves to the user. Of Cloudflare's published list, only the form matters here. */
const NAMES = {
  cloudflareRanges: '198.51.100.0/25\n2001:db8:cf::/48\n',
  flyAddresses: BALANCER,
};

const FORGERIES = {
  'x-forwarded-for': `${FORGED}, 10.0.0.2, ${CLOUDFLARE}`,
  'x-forwarded-proto': 'ftp',
  'x-forwarded-host': 'forged.example',
  forwarded: `for=${FORGED};proto=ftp;host=forged.example`,
  'cloudfront-viewer-address': `${FORGED}:1`,
  'cloudfront-forwarded-proto': 'ftp',
  ...Object.fromEntries(
    'cf-connecting-ip client-ip fly-client-ip x-real-ip x-azure-clientip x-azure-socketip'
      .split(' ')
      .map((name) => [name, FORGED]),
  ),
};

const withPort = (ip) => `${ip.includes(':') ? `[${ip}]` : ip}:49828`;

/** A layer comes from `source`, adds `entries` to the list and sets `more`. All else passes through. */
const layer = ({ source = INNER, entries = (ip) => [ip], overwrites, more } = {}) => ({
  source,
  write: (ip, protocol, sent) => ({
    'x-forwarded-for': [(!overwrites && sent['x-forwarded-for']) || [], entries(ip)].flat().join(),
    'x-forwarded-proto': protocol,
    ...(overwrites && { 'x-forwarded-host': SITE }),
    ...more?.(ip, protocol, sent),
  }),
});
const cloudflare = (source) => layer({ source, more: (ip) => ({ 'cf-connecting-ip': ip }) });
const asSent = (name, sent) => ({ [name]: sent[name] ?? '' });

const GATEWAY = 'Azure Application Gateway';
/** What the gateway appends under the rewrite rule in the docs. With no rule, it adds the port. */
function gatewayEntry(ip) {
  const rule = codeBlocks('docs/proxies.md').find(({ heading }) => heading === GATEWAY)?.code;
  return rule === 'X-Forwarded-For: {var_add_x_forwarded_for_proxy}\n' ? ip : `${ip}:49828`;
}

const LAYERS = {
  'AWS ALB': layer(),
  Heroku: layer(),
  Envoy: layer(),
  "Cloud Run's own URL": layer(),
  Vercel: layer({ overwrites: true }),
  Traefik: layer({ overwrites: true }),
  'ingress-nginx': layer({ overwrites: true }),
  [GATEWAY]: layer({ entries: gatewayEntry }),
  'Azure Functions': layer({ entries: withPort, more: () => ({ 'client-ip': '10.0.32.9:1' }) }),
  'Azure App Service': layer({ entries: withPort, more: (ip) => ({ 'client-ip': withPort(ip) }) }),
  'Azure Front Door': layer({
    source: CDN,
    more: (ip) => ({ 'x-azure-socketip': ip, 'x-forwarded-host': SITE, host: 'origin.example' }),
  }),
  "Google's external Application Load Balancer": layer({ entries: (ip) => [ip, BALANCER] }),
  CloudFront: layer({
    source: CDN,
    more: (ip, protocol, sent) => ({
      ...asSent('x-forwarded-proto', sent),
      'cloudfront-viewer-address': `${ip}:46532`,
      'cloudfront-forwarded-proto': protocol,
    }),
  }),
  Fly: layer({ entries: (ip) => [ip, BALANCER], more: (ip) => ({ 'fly-client-ip': ip }) }),
  Railway: layer({
    more: (ip, _, sent) => ({ ...asSent('x-forwarded-for', sent), 'x-real-ip': ip }),
  }),
  Cloudflare: cloudflare(CLOUDFLARE),
  'Cloudflare Tunnel': cloudflare('127.0.0.1'),
  'your own proxy': layer({
    more: (_, protocol, sent) => ({
      'x-forwarded-proto': `${sent['x-forwarded-proto'] ?? ''}, ${protocol}`,
    }),
  }),
};

const read = ({ ip, protocol, host }) => ({ ip, protocol, host });
const evaluate = (cell) =>
  new Function(...Object.keys(NAMES), `return ${cell.slice(1, -1)}`)(...Object.values(NAMES));

/** Each platform's settings and options, by its name. */
const ROWS = new Map(
  tableRows('docs/proxies.md', 'Behind a proxy').flatMap(([names, ...cells]) =>
    names
      .replace(/\[(.*?)\]\[\w+\]/g, '$1')
      .split(', ')
      .map((name) => [name, cells.map(evaluate)]),
  ),
);

/** What an app with a row's settings reads of a client that comes through these layers. */
function ask(
  [settings, options],
  layers,
  { ip = '203.0.113.7', protocol = 'http', sent = FORGERIES } = {},
) {
  let [headers, peer] = [{ host: SITE, ...sent }, ip];
  for (const { source, write } of layers.map((name) => LAYERS[name])) {
    [headers, peer] = [{ ...headers, ...write(peer, protocol, headers) }, source];
  }
  return during(read, { settings, options, peer, headers });
}

describe('the settings in the docs', () => {
  const TRUTH = { ip: '203.0.113.7', protocol: 'http', host: SITE };

  for (const [name, row] of ROWS) {
    if (!row[0].proxy) continue;
    const layers = name.split(' before ');

    it(`give the truth behind ${name}, whatever the client forges`, async () => {
      for (const ip of ['203.0.113.7', '2001:db8::7:1']) {
        for (const protocol of ['https', 'http']) {
          for (const sent of [{}, FORGERIES]) {
            expect(await ask(row, layers, { ip, protocol, sent })).to.eql({
              ip,
              protocol,
              host: SITE,
            });
          }
        }
      }
    });

    const counts = row[0].maxIpsCount && !row[1].trustProxy;
    it(`for ${name} ${counts ? 'believe, as the docs warn,' : 'do not believe'} a client that goes past a layer`, async () => {
      for (let passed = 1; passed <= layers.length; passed++) {
        const seen = await ask(row, layers.slice(passed));
        if (counts) expect(seen.ip).to.not.equal(TRUTH.ip);
        else expect(seen).to.eql(TRUTH);
      }
    });
  }

  it('believe nothing where no header is added: GKE, and API Gateway with Lambda', async () => {
    expect(await ask(ROWS.get('GKE `type: LoadBalancer`'), [])).to.eql(TRUTH);
    const app = createApp(...ROWS.get('API Gateway with Lambda'));
    app.use((ctx) => {
      ctx.body = read(ctx);
    });
    const handler = serverless(app);
    const { body } = await handler(
      { ...gatewayEvent('/'), headers: { host: SITE, ...FORGERIES } },
      {},
    );
    expect(JSON.parse(body)).to.eql({ ...TRUTH, protocol: 'https' });
  });

  for (const [name, row] of ROWS) {
    if (!name.startsWith('Cloudflare before')) continue;
    it(`for ${name} stop at another customer's Worker`, async () => {
      const ip = '198.51.100.77';
      const sent = { 'x-forwarded-for': FORGED };
      expect((await ask(row, name.split(' before '), { ip, sent })).ip).to.equal(ip);
    });
  }

  it('are wrong for IPv6, as the docs warn, without the rewrite rule for Azure', async () => {
    const [settings, options] = ROWS.get(GATEWAY);
    const ipFor = (entry) =>
      during((ctx) => ctx.ip, {
        settings,
        options,
        peer: INNER,
        headers: { 'x-forwarded-for': entry },
      });
    expect(await ipFor('203.0.113.7:64828')).to.equal('203.0.113.7');
    // With its port, this is the address of someone else.
    expect(await ipFor('2001:db8::7:8080')).to.equal('2001:db8::7:8080');
  });

  it('are wrong, as the docs warn, on the wrong stack', async () => {
    const ipOf = async (row, ...layers) => (await ask(row, layers)).ip;
    const google = ROWS.get("Google's external Application Load Balancer");
    expect(await ipOf(google, "Cloud Run's own URL")).to.not.equal(TRUTH.ip);
    expect(await ipOf(ROWS.get('Azure App Service'), 'Azure Functions')).to.equal('10.0.32.9');
    const widened = [ROWS.get('Cloudflare')[0], { trustProxy: [INNER, NAMES.cloudflareRanges] }];
    expect(await ipOf(widened, 'your own proxy')).to.equal(FORGED);
  });
});
