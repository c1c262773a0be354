import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { expect } from 'chai';
import { recipe } from '../support/docs.mjs';
import { createApp, send, serve, serveWith, until } from '../support/http.mjs';
import { tempFolder } from '../support/system.mjs';
import { documented, SITE, startProxy } from './proxies.mjs';

const [CADDY, EDGE, INNER, CLIENT] = ['127.0.0.1', '127.0.0.2', '127.0.0.3', '127.0.0.50'];
const FORGED = { ip: '198.51.100.9', protocol: 'https', host: 'forged.example' };
const ELEMENT = `for=${FORGED.ip};proto=${FORGED.protocol};host=${FORGED.host}`;

/** What a client may claim: once, as a list through a trusted address, on two lines, and broken. */
const CLAIMS = [
  (value) => value,
  (value, trusted) => `${value}, ${trusted}`,
  (value, trusted) => [value, trusted],
  (value) => `${value},,`,
  (value) => `${value};a="\\`,
].map((form) => ({
  'X-Forwarded-For': form(FORGED.ip, EDGE),
  'X-Forwarded-Proto': form(FORGED.protocol, 'https'),
  'X-Forwarded-Host': form(FORGED.host, FORGED.host),
  Forwarded: form(ELEMENT, `for=${EDGE}`),
}));

async function startApp({ socketPath, trustProxy = [EDGE, INNER, CADDY], proxyIpHeader } = {}) {
  const app = createApp({ proxy: true, proxyIpHeader }, { trustProxy });
  app.use((ctx) => {
    if (ctx.path === '/login') ctx.cookies.set('session', '1', { secure: true });
    ctx.body = { ip: ctx.ip, protocol: ctx.protocol, host: ctx.host };
  });
  const server = await serve(app, socketPath);
  return socketPath ? { socketPath } : { host: '127.0.0.1', port: server.address().port };
}

async function ask({ host, port, certificate }, headers, localAddress = CLIENT, path = '/') {
  const tls = certificate && { client: https, ca: readFileSync(certificate), servername: SITE };
  const { text } = await send(null, {
    host,
    port,
    path,
    localAddress,
    headers: { Host: SITE, ...headers },
    ...tls,
  });
  return JSON.parse(text);
}

async function expectTruth(entrance, ip = CLIENT) {
  const truth = { ip, protocol: entrance.certificate ? 'https' : 'http', host: SITE };
  const dropThem = {
    Connection: 'close, X-Forwarded-For, X-Forwarded-Proto, X-Forwarded-Host, Forwarded',
  };
  for (const headers of [{}, ...CLAIMS, { ...CLAIMS[0], ...dropThem }]) {
    expect(await ask(entrance, headers, ip), JSON.stringify(headers)).to.eql(truth);
  }
}

const edge = (name, upstream, more) =>
  startProxy(name, {
    source: EDGE,
    settings: documented(`${name} facing clients`),
    upstream,
    ...more,
  });

describe('a client never chooses ip, protocol or host', () => {
  for (const proxyIpHeader of ['X-Forwarded-For', 'Forwarded']) {
    it(`straight at an app that reads ${proxyIpHeader}`, async () => {
      await expectTruth(await startApp({ proxyIpHeader }));
    });
  }

  for (const name of ['nginx', 'HAProxy', 'Caddy', 'Apache']) {
    for (const tls of [false, true]) {
      it(`through ${name}${tls ? ', which ends TLS' : ''}`, async () => {
        await expectTruth(await edge(name, await startApp(), { tls }));
      });
    }

    for (const innerName of ['nginx', 'HAProxy']) {
      it(`through ${name} and then ${innerName}, or straight at the second`, async () => {
        const settings = documented(`${innerName} behind another proxy`);
        const inner = await startProxy(innerName, {
          source: INNER,
          settings,
          upstream: await startApp(),
        });
        await expectTruth(await edge(name, inner, { tls: true }));
        await expectTruth(inner);
      });
    }
  }

  it('through nginx and then Caddy, or straight at Caddy', async () => {
    const settings = documented('Caddy behind another proxy').replace('10.0.0.2', EDGE);
    const inner = await startProxy('Caddy', {
      source: INNER,
      settings,
      upstream: await startApp(),
    });
    await expectTruth(await edge('nginx', inner, { tls: true }));
    await expectTruth(inner);
  });

  it('through nginx and then an HAProxy on a Unix socket', async () => {
    const inner = await startProxy('HAProxy', {
      source: INNER,
      socketPath: join(tempFolder(), 'inner.sock'),
      settings: documented('HAProxy behind another proxy'),
      upstream: await startApp(),
    });
    for (const tls of [true, false]) await expectTruth(await edge('nginx', inner, { tls }));
  });

  it('through nginx to a Unix socket', async () => {
    const socketPath = join(tempFolder(), 'app.sock');
    await expectTruth(await edge('nginx', await startApp({ socketPath, trustProxy: 'unix' })));
  });

  it('through nginx and then an nginx on a Unix socket', async () => {
    const chain = async (trustProxy) => {
      const inner = await startProxy('nginx', {
        source: INNER,
        socketPath: join(tempFolder(), 'inner.sock'),
        settings: documented('nginx behind another proxy'),
        upstream: await startApp({ trustProxy }),
      });
      return edge('nginx', inner, { tls: true });
    };
    await expectTruth(await chain([INNER, 'unix']));
    expect(await ask(await chain(() => true))).to.eql({
      ip: CLIENT,
      protocol: 'https',
      host: SITE,
    });
  });

  it('through two proxies of which the first writes CF-Connecting-IP, and gets a secure cookie', async () => {
    const inner = await startProxy('nginx', {
      source: INNER,
      settings: documented('nginx behind another proxy'),
      upstream: await startApp({ proxyIpHeader: 'CF-Connecting-IP' }),
    });
    const settings = `${documented('nginx facing clients')}proxy_set_header CF-Connecting-IP $remote_addr;`;
    const entrance = await edge('nginx', inner, { settings, tls: true });
    await expectTruth(entrance);
    const forged = { 'CF-Connecting-IP': FORGED.ip };
    expect(await ask(entrance, forged, CLIENT, '/login')).to.include({
      ip: CLIENT,
      protocol: 'https',
    });
  });

  it('through nginx writing Forwarded: alone, chained and over IPv6', async () => {
    const settings = documented('nginx writing Forwarded');
    const upstream = await startApp({ proxyIpHeader: 'Forwarded' });
    const inner = await startProxy('nginx', { source: INNER, settings, upstream });
    await expectTruth(inner);
    await expectTruth(await edge('nginx', inner, { settings, tls: true }));
    await expectTruth(await edge('nginx', upstream, { settings, host: '::1' }), '::1');
    expect(await ask(inner, { Host: `a,${ELEMENT}` })).to.include({ ip: CLIENT, host: SITE });
  });
});

describe('an app with no options', () => {
  async function startDefaultApp(middleware) {
    const server = await serveWith(middleware, { proxy: true });
    return { host: '127.0.0.1', port: server.address().port };
  }

  // What tutorials tell people to paste. None of these touches X-Forwarded-Host.
  for (const [name, settings] of [
    [
      'nginx',
      `proxy_set_header Host $http_host;
      proxy_set_header X-Real-IP $remote_addr;
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
      proxy_set_header X-Forwarded-Proto $scheme;`,
    ],
    [
      'HAProxy',
      `option forwardfor
      http-request set-header X-Forwarded-Proto https if { ssl_fc }
      http-request set-header X-Forwarded-Proto http if !{ ssl_fc }`,
    ],
  ]) {
    it(`believes no forged header behind the usual ${name}`, async () => {
      const upstream = await startDefaultApp((ctx) => {
        ctx.body = { ip: ctx.ip, protocol: ctx.protocol, host: ctx.host };
      });
      const inner = await startProxy(name, { source: INNER, settings, upstream });
      // A test can connect only from loopback, so an outer nginx supplies the public address.
      const ip = '203.0.113.7';
      const outer = await edge('nginx', inner, {
        settings: `proxy_set_header Host $host; proxy_set_header X-Forwarded-For "$http_x_forwarded_for, ${ip}";`,
      });
      for (const headers of [{}, ...CLAIMS]) {
        expect(await ask(outer, headers)).to.eql({ ip, protocol: 'http', host: SITE });
      }
    });
  }

  it("never gets one client's variant or host served to another by nginx's cache", async () => {
    let calls = 0;
    const upstream = await startDefaultApp((ctx) => {
      calls++;
      const variant = [ctx.host, ctx.acceptsLanguages('en', 'de'), ctx.accepts('html', 'json')];
      variant.push(ctx.acceptsEncodings('gzip', 'identity'), ctx.xhr);
      if (ctx.path === '/missing') ctx.throw(404, JSON.stringify(variant));
      if (ctx.path === '/replaced') ctx.set('Vary', 'Origin');
      ctx.body = variant;
    });
    const entrance = await edge('nginx', upstream, { cache: true });
    const usual = [SITE, 'en', 'html', 'identity', false];
    for (const path of ['/', '/missing', '/replaced']) {
      for (const [headers, expected] of [
        [{ 'X-Forwarded-Host': FORGED.host }, usual],
        [{}, usual],
        [{ 'Accept-Language': 'de' }, usual.with(1, 'de')],
        [{ Accept: 'application/json' }, usual.with(2, 'json')],
        [{ 'Accept-Encoding': 'gzip' }, usual.with(3, 'gzip')],
        [{ 'X-Requested-With': 'XMLHttpRequest' }, usual.with(4, true)],
      ]) {
        expect(await ask(entrance, headers, CLIENT, path)).to.eql(expected);
      }
    }
    // The second request for each path came from the cache.
    expect(calls).to.equal(15);
  });
});

describe('the recipe for server-sent events', () => {
  /** Subscribes through the proxy that `startEntrance` starts, and expects two events in turn. */
  async function expectEvents(startEntrance) {
    const { news, streamNews } = await recipe('events', { render: (item) => item });
    const server = await serveWith(streamNews);
    const { host, port } = await startEntrance({ host: '127.0.0.1', port: server.address().port });

    let received = '';
    const request = http.get({ host, port }, (response) => {
      response.on('data', (chunk) => {
        received += chunk;
      });
    });
    request.on('error', () => {});
    await once(server, 'request');
    for (const item of [1, 2]) {
      news.emit('item', item);
      await until(() => received.endsWith(`data: ${item}\n\n`), `event ${item}`);
    }
    expect(received).to.equal('data: 1\n\ndata: 2\n\n');

    request.destroy();
    await until(() => news.listenerCount('item') === 0, 'the stream to unsubscribe');
  }

  it('delivers each event through nginx while the stream is open', async () => {
    await expectEvents((upstream) => edge('nginx', upstream));
  });

  it('delivers each event through two nginx, with the extra line for the inner one', async () => {
    const [extraLine] = /proxy_pass_header [^`]+/.exec(readFileSync('docs/recipes.md', 'utf8'));
    const settings = documented('nginx behind another proxy') + extraLine;
    await expectEvents(async (upstream) => {
      const inner = await startProxy('nginx', { source: INNER, settings, upstream });
      return edge('nginx', inner);
    });
  });
});

describe('a client does choose, as the docs warn,', () => {
  for (const name of ['nginx', 'HAProxy']) {
    for (const [index, getter] of ['ip', 'protocol'].entries()) {
      it(`${getter}, without its line for ${name}`, async () => {
        const settings = documented(`${name} facing clients`)
          .split('\n')
          .toSpliced(index, 1)
          .join('\n');
        const seen = await ask(await edge(name, await startApp(), { settings }), CLAIMS[0]);
        expect(seen[getter]).to.equal(FORGED[getter]);
      });
    }
  }

  it("ip, by going past the CDN to a trusted proxy that passes on the CDN's header", async () => {
    const inner = await startProxy('nginx', {
      source: INNER,
      settings: documented('nginx behind another proxy'),
      upstream: await startApp({ proxyIpHeader: 'CF-Connecting-IP' }),
    });
    expect((await ask(inner, { 'CF-Connecting-IP': FORGED.ip })).ip).to.equal(FORGED.ip);
  });

  it('protocol, without either of its lines for Apache', async () => {
    const without = async (index) => {
      const settings = documented('Apache facing clients')
        .split('\n')
        .toSpliced(index, 1)
        .join('\n');
      return edge('Apache', await startApp(), { settings, tls: index > 0 });
    };
    expect((await ask(await without(0), CLAIMS[0])).protocol).to.equal(FORGED.protocol);
    expect((await ask(await without(1), { Connection: 'X-Forwarded-Proto' })).protocol).to.equal(
      'http',
    );
  });

  it('all three, where nginx leaves Forwarded alone or writes $host into it', async () => {
    const upstream = await startApp({ proxyIpHeader: 'Forwarded' });
    expect(await ask(await edge('nginx', upstream), CLAIMS[0])).to.eql(FORGED);
    const settings = documented('nginx writing Forwarded').replace('$server_name', '$host');
    expect(await ask(await edge('nginx', upstream, { settings }), { Host: `a,${ELEMENT}` })).to.eql(
      FORGED,
    );
  });
});
