import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { join } from 'node:path';
import { expect } from 'chai';
import { extend, runInCtx } from 'koa-ambient';
import {
  collectWarnings,
  connect,
  contextOf,
  createApp,
  during,
  gate,
  listen,
  send,
  serve,
  serveHttp2,
  serveWith,
} from '../support/http.mjs';
import { tempFolder } from '../support/system.mjs';

const CLIENT = '203.0.113.7';
const OTHER = '198.51.100.9';

function walk(header, { trustProxy, peer, proxyIpHeader = 'X-Forwarded-For', ...settings } = {}) {
  return during((ctx) => ({ ip: ctx.ip, ips: ctx.ips }), {
    settings: { proxy: true, proxyIpHeader, ...settings },
    options: { trustProxy },
    headers: { [proxyIpHeader]: header },
    peer,
  });
}

function walks(cases, shared) {
  for (const [header, ips, setup] of cases) {
    it(`takes [${ips}] from ${header} ${JSON.stringify(setup) ?? ''}`, async () => {
      const ip = ips[0] ?? setup?.peer ?? '10.0.0.1';
      expect(await walk(header, { ...shared, ...setup })).to.eql({ ip, ips });
    });
  }
}

describe('ctx.ip and ctx.ips', () => {
  describe('without trustProxy', () => {
    walks([
      [`192.0.2.66, ${CLIENT}, 10.0.0.2`, [CLIENT, '10.0.0.2']],
      ...['127.0.0.1', '::1', '169.254.1.1', 'fe80::1', '172.16.0.1', '192.168.0.1', 'fd00::1']
        .concat('100.64.0.1', '100.127.255.255')
        .map((peer) => [`${OTHER}, ${CLIENT}`, [CLIENT], { peer }]),
      ...[OTHER, '100.128.0.1', '172.32.0.1', '2001:db8::1'].map((peer) => [CLIENT, [], { peer }]),
      [`${OTHER}, ${CLIENT}, unix:`, [CLIENT]],
      [`1.1.1.1, ${OTHER}, ${CLIENT}`, [OTHER, CLIENT], { maxIpsCount: 2, peer: '192.0.2.1' }],
    ]);

    it('trusts a request that was made in the process', async () => {
      const app = createApp({ proxy: true });
      const headers = { 'x-forwarded-for': `${OTHER}, ${CLIENT}` };
      const ipOf = (req) => app.createContext({ headers, url: '/', ...req }, {}).ip;
      expect([ipOf({}), ipOf({ socket: {} })]).to.eql([CLIENT, CLIENT]);
      expect(await runInCtx({ app, headers }, (ctx) => ctx.ip)).to.equal(CLIENT);
      extend(app, { trustProxy: 'loopback' });
      expect(ipOf({ socket: {} })).to.equal('');
    });

    it('does not trust a network request that has lost its address', async () => {
      expect(await walk(CLIENT, { peer: null })).to.eql({ ip: '', ips: [] });

      const app = createApp({ proxy: true });
      const ipOf = (req, res) => app.createContext(req, res).ip;
      const headers = { 'x-forwarded-for': CLIENT };
      const server = await listen(http.createServer());
      connect(
        server,
        `POST / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: ${CLIENT}\r\nContent-Length: 2\r\n\r\nx`,
      );
      const [req, res] = await once(server, 'request');
      for await (const chunk of req) if (chunk) break;
      expect(ipOf(req, res)).to.equal('');

      const closed = gate();
      const session = await serveHttp2({
        callback: () => (req, res) => {
          res.end();
          req.stream.on('close', () => closed.open(ipOf(req, res)));
        },
      });
      session.request(headers).resume();
      expect(await closed).to.equal('');
    });

    it('warns once if it discards an entry, without quoting it', () => {
      const warnings = collectWarnings();
      const read = (app, header, peer) => contextOf(app, { 'x-forwarded-for': header }, peer).ip;
      for (const [header, peer] of [[OTHER, CLIENT], [`${OTHER}, ${CLIENT}`]]) {
        const app = createApp({ proxy: true });
        read(app, undefined, CLIENT);
        read(app, `${CLIENT}, 10.0.0.2`);
        read(createApp({ proxy: true, maxIpsCount: 1 }), header, peer);
        read(createApp({ proxy: true }, { trustProxy: '10.0.0.1' }), header, peer);
        expect(warnings).to.eql([]);
        expect([read(app, header, peer), read(app, header, peer)]).to.eql([CLIENT, CLIENT]);
        expect(warnings).to.have.length(1);
        expect(warnings[0]).to.match(/A client may have sent.*Only if your own.*docs\/proxies.md/);
        expect(warnings.pop()).to.not.include(OTHER);
      }
    });
  });

  describe('with every hop trusted', () => {
    walks(
      [
        ['2001:db8:cafe:0:0:0:0:17:4711, 2001:db8::7:64828', ['2001:db8:cafe::17', '2001:db8::7']],
        [CLIENT, [], { proxy: false }],
        [`${OTHER}, ${CLIENT}`, [OTHER, CLIENT]],
        [`${OTHER}, ${CLIENT}`, [CLIENT], { maxIpsCount: 1 }],
        [`,${OTHER},\t, ,${CLIENT},`, [OTHER, CLIENT]],
        [`"${CLIENT}:80"`, [CLIENT]],
        ['[2001:DB8:0::7]:443, [::1]', ['2001:db8::7', '::1']],
        ['2001:0db8:0:0:1:0:0:1, 2001:db8::7:4433', ['2001:db8::1:0:0:1', '2001:db8::7:4433']],
        ['1:2:3:4:5:6:7::', ['1:2:3:4:5:6:7:0']],
        ['fe80::1%eth0.5, [fe80::2%25en0]:80', ['fe80::1', 'fe80::2']],
        [`::FFFF:${CLIENT}, ::ffff:cb00:7107, ::ffff:${CLIENT}:80`, [CLIENT, CLIENT, CLIENT]],
        ['::10.0.0.1', ['::a00:1']],
        [`${CLIENT}, unix:`, [CLIENT]],
        [`${CLIENT}, unix:`, [], { maxIpsCount: 1 }],
        ...['unknown', '010.0.0.1', '0x7f.0.0.1', '127.1', '2130706433', '1.2.3.256', '1.2.3.4.5']
          .concat(
            '1.2..4',
            '1.2.3.4:x',
            '1.2.3.4%eth0',
            '::ffff:01.2.3.4',
            '1:2:3:4:5:6:7:8:9:10',
            '[::1',
            '"',
          )
          .map((text) => [`${OTHER}, ${text}`, []]),
      ],
      { trustProxy: () => true },
    );

    it('takes at most 64 entries', async () => {
      expect((await walk(`10.0.0.2,`.repeat(100))).ips).to.have.length(64);
      expect((await walk(`${CLIENT},`.repeat(100), { maxIpsCount: 80 })).ips).to.have.length(80);
    });
  });

  describe('with trustProxy', () => {
    walks(
      [
        [`${OTHER}, ${CLIENT}`, [CLIENT]],
        [`${OTHER}, ${CLIENT}, 10.0.0.2`, [CLIENT, '10.0.0.2']],
        [OTHER, [], { peer: CLIENT }],
        [`${CLIENT}:51008, 10.0.0.2:443`, [CLIENT, '10.0.0.2']],
        [`${CLIENT}, unknown, 10.0.0.2`, ['10.0.0.2']],
        ['10.1.1.1, 10.0.0.2', ['10.1.1.1', '10.0.0.2']],
        [`${CLIENT}, ::10.0.0.2`, ['::a00:2']],
        [`${CLIENT}, 10.0.0.3, 10.0.0.2`, ['10.0.0.2'], { maxIpsCount: 1 }],
        [`${CLIENT}, unix:`, []],
        [
          `${OTHER}, ${CLIENT}, unix:, 10.0.0.2`,
          [CLIENT, '10.0.0.2'],
          { trustProxy: '10.0.0.0/8 unix' },
        ],
        [
          `${CLIENT}, 198.51.100.1`,
          [CLIENT, '198.51.100.1'],
          { trustProxy: '10.0.0.0/8\n198.51.100.0/24\n' },
        ],
        [CLIENT, [], { trustProxy: [] }],
        [CLIENT, [], { trustProxy: '::/0' }],
        [CLIENT, [], { trustProxy: '10.0.0.2' }],
        [CLIENT, [], { trustProxy: 'fd00::/8', peer: 'fe00::1' }],
        ...[
          ['10.0.0.1'],
          ['10.0.0.0/255.0.0.0'],
          ['0.0.0.0/0'],
          ['::ffff:10.0.0.1'],
          ['::ffff:10.0.0.0/104'],
          ['loopback , 10.0.0.0/31'],
          ['UNIX\tUniqueLocal,\r\n'],
          ['10.0.0.0/8', '::ffff:10.0.0.1'],
          ['loopback', '127.9.9.9'],
          ['loopback', '::1'],
          ['linklocal', 'fe80::1%eth0'],
          ['uniquelocal', '172.31.0.1'],
          ['uniquelocal', 'fd12::1'],
        ].map(([trustProxy, peer]) => [
          `${OTHER}, unknown, ${CLIENT}`,
          [CLIENT],
          { trustProxy, peer },
        ]),
      ],
      { trustProxy: ['10.0.0.0/8'] },
    );

    it('asks a function about each hop, the peer first', async () => {
      const asked = [];
      const trustProxy = (...args) => {
        asked.push(args);
        return args[1] < 2;
      };
      const ctx = contextOf(createApp({ proxy: true }, { trustProxy }), {
        'x-forwarded-for': `${OTHER}, ${CLIENT}, [::1]:80`,
      });
      expect(ctx.ips).to.eql([CLIENT, '::1']);
      expect(asked).to.eql([
        ['10.0.0.1', 0],
        ['::1', 1],
        [CLIENT, 2],
      ]);
    });

    it("asks a function about a hop on a Unix socket with ''", () => {
      const asked = [];
      const app = createApp({ proxy: true }, { trustProxy: (...args) => asked.push(args) });
      expect(contextOf(app, { 'x-forwarded-for': `${CLIENT}, unix:` }).ips).to.eql([CLIENT]);
      expect(asked).to.eql([
        ['10.0.0.1', 0],
        ['', 1],
      ]);
    });

    it('warns once of a forwarding header from a nearby peer that it does not name', () => {
      const warnings = collectWarnings();
      const app = createApp({ proxy: true }, { trustProxy: 'loopback' });
      const read = (headers, peer) => {
        const { ip, protocol } = contextOf(app, headers, peer);
        return `${protocol} ${ip}`;
      };
      const forwarded = { 'x-forwarded-for': CLIENT, 'x-forwarded-proto': 'https' };
      const quiet = [read({}, '172.17.0.1'), read(forwarded, OTHER), read(forwarded, '::1')];
      expect([...quiet, warnings]).to.eql([
        'http 172.17.0.1',
        `http ${OTHER}`,
        `https ${CLIENT}`,
        [],
      ]);
      for (const peer of ['::ffff:172.17.0.1', '10.0.0.1']) read(forwarded, peer);
      expect(warnings).to.have.length(1);
      expect(warnings[0]).to.include('from 172.17.0.1, which trustProxy does not name');
      expect(warnings[0]).to.include("If that is your proxy, add '172.17.0.1'");
    });

    it("does not advise trusting a proxy that may pass on a CDN's header", () => {
      const warnings = collectWarnings();
      const settings = { proxy: true, proxyIpHeader: 'CF-Connecting-IP' };
      const app = createApp(settings, { trustProxy: '198.51.100.0/24' });
      expect(contextOf(app, { 'cf-connecting-ip': CLIENT }).ip).to.equal('10.0.0.1');
      expect(warnings[0]).to.match(/only if it writes CF-Connecting-IP.*read X-Forwarded-For/);
    });

    it('trusts a Unix socket unless it leaves that out', async () => {
      const folder = tempFolder();
      for (const [trustProxy, expected] of [
        ['unix', CLIENT],
        ['loopback', ''],
        [undefined, CLIENT],
      ]) {
        const socketPath = join(folder, String(trustProxy));
        const app = createApp({ proxy: true }, { trustProxy }).use((ctx) => {
          ctx.body = ctx.ip;
        });
        await serve(app, socketPath);
        const headers = { 'x-forwarded-for': `${OTHER}, ${CLIENT}` };
        expect((await send(null, { socketPath, headers })).text).to.equal(expected);
      }
    });

    it('trusts a Unix socket from a file descriptor, also after server.close()', async () => {
      const socketPath = join(tempFolder(), 'socket');
      const app = createApp(
        { proxy: true },
        { trustProxy: 'unix', hostHeader: 'X-Forwarded-Host' },
      ).use((ctx) => {
        server.close();
        ctx.cookies.set('a', 'b', { secure: true });
        ctx.body = `<${ctx.ip} ${ctx.protocol} ${ctx.host}>`;
      });
      // A server that listens on a file descriptor does not know its path.
      const server = Object.assign(await serve(app, socketPath), { address: () => null });

      const forwarded = `X-Forwarded-For: ${CLIENT}\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Host: a`;
      const head = `GET / HTTP/1.1\r\nHost: localhost\r\n${forwarded}\r\n`;
      const client = net.connect(socketPath);
      // The second request has begun when the server closes, so its connection stays open.
      client.write(`${head}\r\n${head}`);
      await once(server, 'request');
      client.write('Connection: close\r\n\r\n');
      const answers = String(await client.toArray()).match(/<.*?>/g);
      expect(answers).to.eql(Array(2).fill(`<${CLIENT} https a>`));
    });

    it('does not take a socket of a closed TCP server for a Unix socket', async () => {
      const app = createApp({ proxy: true }, { trustProxy: 'unix' }).use((ctx) => {
        ctx.body = `<${ctx.ip}>`;
      });
      const server = await serve(app);
      server.on('connection', (socket) => {
        Object.defineProperty(socket, 'remoteAddress', { value: undefined });
      });
      server.prependListener('request', () => server.close());
      expect((await send(server, { headers: { 'x-forwarded-for': CLIENT } })).text).to.equal('<>');
    });

    it('does not take a missing address for a Unix socket', async () => {
      expect(await walk(CLIENT, { trustProxy: 'unix', peer: null })).to.eql({ ip: '', ips: [] });
    });
  });

  describe('from Forwarded', () => {
    walks(
      [
        ['For="[2001:db8::7]:4711";proto=https', ['2001:db8::7']],
        [`for=${OTHER}, by=_a; for="${CLIENT}:_p", for=10.0.0.2`, [CLIENT, '10.0.0.2']],
        [`for="x, for=${CLIENT}`, [CLIENT]],
        [`for="x\\, for="${CLIENT}"`, [CLIENT]],
        [`for=${CLIENT};a="b, for=${OTHER}"`, [CLIENT]],
        [`a="\\", for=${OTHER};\\\\";for=${CLIENT}`, [CLIENT]],
        [`for=${CLIENT}, for=_hidden, for=10.0.0.2`, ['10.0.0.2']],
        ['for="2001:db8:cafe:0:0:0:0:17:4711"', ['2001:db8:cafe::17']],
        [`for=${CLIENT}, proto=https`, []],
        [`for=${CLIENT}, for="[unix:]"`, [CLIENT], { trustProxy: '10.0.0.1, unix' }],
      ],
      { trustProxy: ['10.0.0.0/8'], proxyIpHeader: 'Forwarded' },
    );
  });

  describe('from CloudFront-Viewer-Address', () => {
    walks(
      [
        ['2001:db8::7:4433', ['2001:db8::7']],
        ['2001:db8:0:0:0:0:0:7:51008', ['2001:db8::7']],
        [`${CLIENT}:4433`, [CLIENT]],
      ],
      { trustProxy: ['10.0.0.0/8'], proxyIpHeader: 'CloudFront-Viewer-Address' },
    );
  });

  it("reads the app's settings live, and keeps only ip fixed", () => {
    const app = createApp();
    const ctx = contextOf(app, { 'x-forwarded-for': CLIENT, 'x-real-ip': OTHER });
    expect(ctx.ip).to.equal('10.0.0.1');
    app.proxy = true;
    expect(ctx.ips).to.eql([CLIENT]);
    app.proxyIpHeader = 'X-Real-IP';
    expect([ctx.ip, ctx.ips]).to.eql(['10.0.0.1', [OTHER]]);
  });

  it('can be assigned', () => {
    const ctx = contextOf(createApp(), {});
    ctx.request.ip = CLIENT;
    expect(ctx.ip).to.equal(CLIENT);
    ctx.ip = OTHER;
    expect(ctx.request.ip).to.equal(OTHER);
  });
});

describe('request.peer', () => {
  it('is canonical', async () => {
    const read = (ctx) => [ctx.request.peer, ctx.ip];
    expect(await during(read, { peer: '::ffff:192.0.2.5' })).to.eql(['192.0.2.5', '192.0.2.5']);
  });

  it('is still there after a client disconnect', async () => {
    const seen = gate();
    const server = await serveWith(async (ctx) => {
      client.destroy();
      await once(ctx.res, 'close');
      seen.open([ctx.request.peer, ctx.ip]);
    });
    const client = connect(server);
    expect(await seen).to.eql(['127.0.0.1', '127.0.0.1']);
  });

  it('is empty for a socket that has neither address nor server', async () => {
    const app = createApp().use((ctx) => {
      ctx.body = [ctx.request.peer];
    });
    const server = http.createServer(app.callback()).on('connection', (socket) => {
      Object.defineProperties(socket, {
        remoteAddress: { value: undefined },
        server: { value: null },
      });
    });
    expect((await send(await listen(server))).text).to.equal('[""]');
  });
});

describe('two requests on one connection', () => {
  it('each get their own addresses, also if a library has changed that of the socket', async () => {
    const app = createApp({ proxy: true }).use((ctx) => {
      ctx.body = ctx.ip;
      if (ctx.path === '/change') {
        Object.defineProperty(ctx.socket, 'remoteAddress', { value: '192.0.2.1' });
      }
    });
    const server = await serve(app);
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    const ipOf = async (path, address) =>
      (await send(server, { agent, path, headers: { 'x-forwarded-for': address } })).text;
    const ips = [await ipOf('/', CLIENT), await ipOf('/change', OTHER), await ipOf('/', CLIENT)];
    expect(ips).to.eql([CLIENT, OTHER, '192.0.2.1']);
  });
});
