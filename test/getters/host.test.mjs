import { expect } from 'chai';
import Koa from 'koa';
import { extend, onEnd } from 'koa-ambient';
import {
  collectWarnings,
  contextOf,
  createApp,
  during,
  gate,
  send,
  serveWith,
} from '../support/http.mjs';
import { protocols } from '../support/outcome.mjs';

const hostHeader = 'X-Forwarded-Host';
const trusted = { trustProxy: '10.0.0.0/8', hostHeader };
const oneHop = { 'x-forwarded-for': '203.0.113.7' };
const twoHops = { 'x-forwarded-for': '198.51.100.9, 203.0.113.7, 10.0.0.2' };
const claim = (proto, host) => ({ 'x-forwarded-proto': proto, 'x-forwarded-host': host });
const renamed = { options: { ...trusted, protocolHeader: 'P', hostHeader: 'H' } };
const rfc7239 = {
  settings: { proxy: true, proxyIpHeader: 'Forwarded' },
  options: { trustProxy: '10.0.0.0/8' },
};

describe('ctx.protocol and ctx.host', () => {
  const cases = {
    'the switch off': ['http://app', claim('https', 'a'), { settings: {}, options: {} }],
    'no options': ['http://app', claim('https, http', 'a, b'), { options: {} }],
    'no options and two proxies': [
      'https://app',
      { ...twoHops, ...claim('http, https, http', 'a') },
      { options: {} },
    ],
    'no trustProxy and a direct client': [
      'http://app',
      claim('https', 'a'),
      { options: { hostHeader }, peer: '203.0.113.7' },
    ],
    'empty items': ['https://a', claim(', https,', ',a, ,'), { options: { hostHeader } }],
    'WSS in Forwarded': ['https://app', { forwarded: 'for=203.0.113.7;proto=WSS' }, rfc7239],
    'a host in the proto of Forwarded': ['http://app', { forwarded: 'proto="https:a"' }, rfc7239],
    'userinfo in Host': ['http://shop.example', { host: 'other.example:x@shop.example' }],
    'userinfo in a forwarded host': ['http://b', claim('http', 'a:x@b')],
    'a direct client': ['http://app', claim('https', 'a'), { peer: '203.0.113.7' }],
    'a proxy that names no client': ['https://b', claim('http, https', 'a, b')],
    'a client that prepends': ['http://b', { ...oneHop, ...claim('https, http', 'a, b') }],
    'two proxies': ['https://b', { ...twoHops, ...claim('ftp, https, http', 'a, b, c') }],
    'fewer values than hops': ['https://a', { ...twoHops, ...claim('https', 'a') }],
    'an upper-case protocol': ['https://app', { ...oneHop, 'x-forwarded-proto': 'HTTPS' }],
    'a protocol that holds a host': ['http://app', { 'x-forwarded-proto': 'https:other.example' }],
    'a WebSocket over TLS': ['https://app', { ...oneHop, 'x-forwarded-proto': 'wss' }],
    'a WebSocket without': ['http://app', { ...oneHop, 'x-forwarded-proto': 'ws' }],
    'a one-address header behind two proxies': [
      'https://b',
      { ...twoHops, 'cf-connecting-ip': '203.0.113.7', ...claim('ftp, https, http', 'a, b, c') },
      { settings: { proxy: true, proxyIpHeader: 'CF-Connecting-IP' } },
    ],
    "Forwarded, beside a client's own X-Forwarded-For": [
      'http://app',
      { ...twoHops, forwarded: 'proto=https;host=a, for=203.0.113.7' },
      rfc7239,
    ],
    'a trusted hop on a Unix socket': [
      'https://b',
      { 'x-forwarded-for': '203.0.113.7, unix:', ...claim('https, http', 'a, b, c') },
      { options: { trustProxy: ['10.0.0.0/8', 'unix'], hostHeader } },
    ],
    'maxIpsCount alone': [
      'https://b',
      { ...twoHops, ...claim('ftp, https, http', 'a, b, c') },
      { settings: { proxy: true, maxIpsCount: 2 }, options: { hostHeader }, peer: '192.0.2.1' },
    ],
    'hostHeader: false': [
      'https://app',
      claim('https', 'a'),
      { options: { ...trusted, hostHeader: false } },
    ],
    'protocolHeader: false': [
      'http://a',
      claim('https', 'a'),
      { options: { protocolHeader: false, hostHeader } },
    ],
    'other names': [
      'https://b',
      { ...twoHops, ...claim('http', 'x'), p: 'https', h: 'a, b, c' },
      renamed,
    ],
    'other names that are not sent': ['http://app', claim('https', 'a'), renamed],
    'other names from a direct client': [
      'http://app',
      { p: 'https', h: 'a' },
      { ...renamed, peer: '203.0.113.7' },
    ],
    'other names with the switch off': [
      'http://app',
      { p: 'https', h: 'a' },
      { ...renamed, settings: {} },
    ],
    'Forwarded for the protocol only': [
      'https://a',
      { ...oneHop, ...claim('http', 'a'), forwarded: 'proto=ftp, proto=https;host=b' },
      { options: { ...trusted, protocolHeader: 'Forwarded' } },
    ],
    'Forwarded for all but the host': [
      'https://a',
      { ...claim('http', 'a'), forwarded: 'for=203.0.113.7;proto=https;host=b' },
      { ...rfc7239, options: { ...trusted, hostHeader: 'X-Forwarded-Host' } },
    ],
    Forwarded: ['https://a:81', { forwarded: 'for=203.0.113.7;proto=HTTPS;host="a:81"' }, rfc7239],
    'Forwarded, which ignores X-Forwarded-*': ['http://app', claim('https', 'a'), rfc7239],
    'Forwarded from a direct client': [
      'http://app',
      { forwarded: 'for=10.0.0.9;proto=https;host=a' },
      { ...rfc7239, peer: '203.0.113.7' },
    ],
    "Forwarded, where only the client's element has them": [
      'http://app',
      { forwarded: 'proto=https;host=a, for=203.0.113.7, for=10.0.0.2;proto=http' },
      rfc7239,
    ],
    'Forwarded without trustProxy': [
      'https://a',
      {
        forwarded:
          'for=192.0.2.66;host=c, for=203.0.113.7;proto=https;host=a, for=10.0.0.2;proto=http;host=b',
      },
      { ...rfc7239, options: {} },
    ],
  };

  for (const [name, [expected, headers, setup]] of Object.entries(cases)) {
    it(`give ${expected} for ${name}`, async () => {
      const seen = await during(
        (ctx) => [`${ctx.protocol}://${ctx.host}`, ctx.secure, ctx.hostname],
        {
          settings: { proxy: true },
          options: trusted,
          headers: { host: 'app', ...headers },
          ...setup,
        },
      );
      expect(seen).to.eql([expected, /^(https|wss):/.test(expected), new URL(expected).hostname]);
    });
  }

  it('warn once of an ignored host that a trusted proxy sent, without quoting it', () => {
    const warnings = collectWarnings();
    const hostOf = (app, sent, peer) =>
      contextOf(app, { host: 'app', 'x-forwarded-host': sent }, peer).host;
    const app = createApp({ proxy: true }, { trustProxy: '10.0.0.1' });
    hostOf(app, 'APP');
    hostOf(app, 'forged.example, app');
    hostOf(app, 'forged.example', '203.0.113.7');
    hostOf(createApp({ proxy: true }, { hostHeader: false }), 'forged.example');
    hostOf(createApp(), 'forged.example');
    expect(warnings).to.eql([]);
    expect([hostOf(app, 'forged.example'), hostOf(app, 'other.example')]).to.eql(['app', 'app']);
    expect(warnings).to.have.length(1);
    expect(warnings[0]).to.match(/A client may have sent.*Only if your own proxy.*hostHeader/);
    expect(warnings[0]).to.not.include('forged.example');
  });

  it('follow rewritten headers, live settings and options within a request', () => {
    const app = createApp({ proxy: true }, trusted);
    const ctx = contextOf(app, {
      host: 'app',
      ...twoHops,
      ...claim('ftp, https, http', 'a, b, c'),
    });
    const setHeader = (name, value) => {
      ctx.headers[name] = value;
    };
    for (const [change, expected] of [
      [() => ctx.ips.splice(0), 'https://b'],
      [() => Object.assign(app, { maxIpsCount: 1 }), 'http://c'],
      [() => Object.assign(app, { maxIpsCount: 0 }), 'https://b'],
      [() => setHeader('x-forwarded-for', '203.0.113.7, 10.0.0.3, 10.0.0.2'), 'http://a'],
      [() => setHeader('x-forwarded-host', 'd'), 'http://d'],
      [() => extend(app, { trustProxy: '10.0.0.1' }), 'http://d'],
      [() => extend(app, { hostHeader: 'Forwarded' }), 'http://app'],
      [() => extend(app, { hostHeader }), 'http://d'],
      [() => Object.assign(app, { proxy: false }), 'http://app'],
      [() => extend(Object.assign(app, { proxy: true }), { trustProxy: '10.9.9.9' }), 'http://app'],
    ]) {
      change();
      expect(`${ctx.protocol}://${ctx.host}`, String(change)).to.equal(expected);
    }
  });

  it('follow a trustProxy function whose answer changes', () => {
    let hops;
    const app = createApp({ proxy: true }, { trustProxy: (_, hop) => hop < hops, hostHeader });
    const ctx = contextOf(app, { host: 'app', ...twoHops, ...claim('https', 'a, b, c') });
    const read = (count) => {
      hops = count;
      return `${ctx.protocol}://${ctx.host}`;
    };
    expect([2, 1, 0, 3].map(read)).to.eql(['https://b', 'https://c', 'http://app', 'https://a']);
  });

  it("go through a plugin's getter that the app inherits", () => {
    const app = new Koa({ proxy: true });
    Object.defineProperty(app.request, 'host', {
      get() {
        return `www.${this.get('X-Forwarded-Host')}`;
      },
    });
    app.request = Object.create(app.request);
    expect(contextOf(extend(app, trusted), claim('https', 'a, b')).host).to.equal('www.b');
  });

  it('leave all else to the installed Koa', () => {
    const read = (app, headers) => {
      const ctx = contextOf(app, { ':authority': 'h2.example', ...headers });
      Object.assign(ctx.req, { httpVersionMajor: 2, socket: { ...ctx.socket, encrypted: true } });
      return [ctx.protocol, ctx.host, ctx.hostname, ctx.href];
    };
    for (const host of ['Shop.Example', '[::1]:81', '']) {
      const sent = claim('http', host && `other, ${host}`);
      expect(read(createApp({ proxy: true }, trusted), sent)).to.eql(
        read(new Koa({ proxy: true }), claim('http', host)),
      );
    }
  });
});

describe('what the socket knew', () => {
  for (const [encrypted, proto, protocol] of [
    [false, '', 'http'],
    [false, 'https', 'https'],
    [true, '', 'https'],
  ]) {
    it(`outlasts an early break from the request's body: ${protocol}${proto && ', forwarded'}`, async () => {
      const server = await serveWith(
        async (ctx) => {
          for await (const chunk of ctx.req) if (chunk) break;
          ctx.cookies.set('a', 'b');
          ctx.body = [ctx.protocol, ctx.secure, ctx.ip, ctx.req.socket];
        },
        { proxy: true },
      );
      server.on('connection', (socket) => {
        socket.encrypted = encrypted;
      });
      const headers = { 'x-forwarded-proto': proto };
      const { text } = await send(server, { method: 'POST', headers, body: 'text' });
      expect(JSON.parse(text)).to.eql([protocol, protocol === 'https', '127.0.0.1', null]);
    });
  }

  it('outlasts an HTTP/2 stream', async () => {
    const ended = gate();
    const app = createApp().use((ctx) => onEnd(() => ended.open([ctx.protocol, ctx.ip])));
    await protocols['HTTP/2']({
      callback: () => (req, res) => {
        req.socket.encrypted = true;
        app.callback()(req, res);
      },
    });
    expect(await ended).to.eql(['https', '127.0.0.1']);
  });
});
