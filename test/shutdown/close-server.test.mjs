import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { setImmediate as tick, setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { expect } from 'chai';
import { afterTest, send, until } from '../support/http.mjs';
import { GRACE_MS, HURRY_GRACE, keepAlive, openResponse, startApp } from '../support/shutdown.mjs';

const LARGE = 20_000_000;
const SEND_LARGE = `(ctx) => { ctx.body = Buffer.alloc(${LARGE}); }`;
const SEND_WHOLE = `(ctx) => { ctx.body = 'whole'; }`;
const PRINT_CONNECTIONS = `server.on('connection', () => console.log('connected'))`;
/** Stalls the child just after the signal, until the test writes to its standard input. */
const STALL = `stopOnSignal(server, closePools, ${GRACE_MS});
  process.on('SIGTERM', () => {
    console.log('stalled');
    readSync(0, Buffer.alloc(1));
  })`;

const get = (path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`;
const write = (socket, data) => new Promise((resolve) => socket.write(data, resolve));
const readAll = async (stream) => Buffer.concat(await stream.toArray()).toString();
/** Gives an idle connection time to be closed by mistake. No test fails if this is too short. */
const outlastSilence = () => sleep(600);

async function connectTo(port, options) {
  const socket = net.connect({ host: '127.0.0.1', port, ...options }).on('error', () => {});
  afterTest(() => socket.destroy());
  await once(socket, 'connect');
  return socket;
}

function secure(socket, ca, protocol) {
  const options = { socket, ca, servername: 'localhost', ALPNProtocols: [protocol] };
  return tls.connect(options).on('error', () => {});
}

function sessionOver(socket) {
  return http2.connect('http://localhost', { createConnection: () => socket });
}

describe('a server that stopOnSignal() closes', function () {
  this.timeout(30_000);

  describe('says Connection: close', () => {
    for (const [what, [status, respond]] of Object.entries({
      'an ordinary response': [200, `ctx.body = 'whole'`],
      "Koa's error response": [409, `ctx.set('Connection', 'keep-alive'); ctx.throw(409)`],
      'a response that sets keep-alive': [
        204,
        `ctx.set('Connection', 'keep-alive'); ctx.body = null`,
      ],
      'a response that passes keep-alive to writeHead': [
        201,
        `ctx.respond = false; ctx.res.writeHead(201, { connection: 'keep-alive' }).end()`,
      ],
    })) {
      it(`in ${what} that was in flight`, async () => {
        const server = await startApp(`async (ctx) => { await resumed; ${respond}; }`);
        const response = send(null, { port: server.port, agent: keepAlive() });
        await server.line(/arrived/);
        await server.terminate();
        server.resume();
        const { status: actual, headers } = await response;
        expect([actual, headers.connection, await server.exited]).to.eql([status, 'close', 0]);
      });
    }

    for (const protocol of ['https', 'http2 with TLS']) {
      it(`over HTTP/1.1, on a server for ${protocol}`, async () => {
        const server = await startApp('() => resumed', { protocol });
        const socket = secure(await connectTo(server.port), server.pem, 'http/1.1');
        socket.write(get('/'));
        await server.line(/arrived/);
        await server.terminate();
        server.resume();
        expect(await readAll(socket)).to.include('Connection: close');
        expect(await server.exited).to.equal(0);
      });
    }

    it('only in the last of the pipelined responses, and sends them all', async () => {
      const server = await startApp(`async (ctx) => {
        console.log(ctx.path);
        await resumed;
        ctx.body = ctx.path;
      }`);
      const socket = await connectTo(server.port);
      socket.write(get('/1') + get('/2') + get('/3'));
      await server.line(/^\/3/);
      await server.terminate();
      server.resume();
      const parts = (await readAll(socket)).match(/(?<=Connection: )\S+|(?<=\n)\/\d/g);
      expect(parts).to.eql(['keep-alive', '/1', 'keep-alive', '/2', 'close', '/3']);
      expect(await server.exited).to.equal(0);
    });

    it('without resetting a client that reads only after its refused upload', async () => {
      const server = await startApp('(ctx) => resumed.then(() => ctx.throw(413))');
      const socket = await connectTo(server.port, { allowHalfOpen: true });
      socket.write(`POST / HTTP/1.1\r\nHost: a\r\nContent-Length: ${LARGE}\r\n\r\n`);
      await server.line(/arrived/);
      await server.terminate();
      server.resume();
      expect(await write(socket, Buffer.alloc(LARGE))).to.not.be.an('error');
      expect(await readAll(socket)).to.match(/^HTTP\/1.1 413[^]*Connection: close/);
      expect(await server.exited).to.equal(0);
    });

    for (const [event, header] of [
      ['request', 'Accept: */*'],
      ['request', 'Expect: 100-continue'],
      ['checkContinue', 'Expect: 100-continue'],
      ['checkExpectation', 'Expect: more'],
    ]) {
      it(`to a slow request that comes through ${event} with ${header}`, async () => {
        const setUp = `${PRINT_CONNECTIONS};
          server.removeAllListeners('request').on('${event}', app.callback())`;
        const server = await startApp(SEND_WHOLE, { setUp });
        const socket = await connectTo(server.port);
        await write(socket, 'GET / HTTP/1.1\r\n');
        await server.line(/connected/);
        await server.terminate();
        await outlastSilence();
        socket.write(`Host: a\r\n${header}\r\n\r\n`);
        expect(await readAll(socket)).to.match(/200 OK[^]*Connection: close[^]*whole$/);
        expect(await server.exited).to.equal(0);
      });
    }
  });

  it('does not make a client reconnect while the backlog could still take it', async () => {
    const { child, exited, line, port } = await startApp(`async (ctx) => {
      await once(shutdownSignal, 'abort');
      ctx.body = { isListening: server.listening };
    }`);
    const response = send(null, { port, agent: keepAlive() });
    await line(/arrived/);
    child.kill('SIGTERM');
    const { text, headers } = await response;
    expect([text, headers.connection]).to.eql(['{"isListening":true}', 'keep-alive']);
    expect(await exited).to.equal(0);
  });

  describe('does not wait for a connection that has sent nothing', () => {
    for (const protocol of ['http', 'https', 'http2', 'http2 with TLS']) {
      it(`over ${protocol}`, async () => {
        const server = await startApp(SEND_WHOLE, { protocol, setUp: PRINT_CONNECTIONS });
        await connectTo(server.port, { allowHalfOpen: true });
        await server.line(/connected/);
        server.child.kill('SIGTERM');
        expect(await server.exited).to.equal(0);
      });
    }

    for (const [protocol, alpn] of [
      ['https', 'http/1.1'],
      ['http2 with TLS', 'h2'],
    ]) {
      it(`since its handshake, over ${protocol}`, async () => {
        const setUp = `server.on('secureConnection', () => console.log('connected'))`;
        const server = await startApp(SEND_WHOLE, { protocol, setUp });
        secure(await connectTo(server.port, { allowHalfOpen: true }), server.pem, alpn);
        await server.line(/connected/);
        server.child.kill('SIGTERM');
        expect(await server.exited).to.equal(0);
      });
    }
  });

  describe('answers a request that has arrived and is not yet read', () => {
    /** Calls `sendRequests` while the child is stalled, with its timers overdue afterwards. */
    async function duringStall(server, sendRequests) {
      server.child.kill('SIGTERM');
      await server.line(/stalled/);
      await sendRequests();
      await outlastSilence();
      server.child.stdin.write('.');
    }

    for (const isReused of [false, true]) {
      it(`on a ${isReused ? 'keep-alive' : 'silent'} connection`, async () => {
        const server = await startApp(SEND_WHOLE, { setUp: PRINT_CONNECTIONS, call: STALL });
        const socket = await connectTo(server.port);
        await server.line(/connected/);
        if (isReused) {
          socket.write(get('/'));
          await once(socket, 'data');
          socket.pause();
        }
        await duringStall(server, () => write(socket, get('/')));
        expect(await readAll(socket)).to.match(/whole$/);
        expect(await server.exited).to.equal(0);
      });
    }

    it('on connections that the server has yet to accept', async () => {
      const server = await startApp(SEND_WHOLE, { call: STALL });
      const sockets = [];
      await duringStall(server, async () => {
        for (let count = 0; count < 3; count++) sockets.push(await connectTo(server.port));
        for (const socket of sockets) await write(socket, get('/'));
      });
      for (const socket of sockets) expect(await readAll(socket)).to.match(/whole$/);
      expect(await server.exited).to.equal(0);
    });

    for (const protocol of ['http2', 'http2 with TLS']) {
      it(`and sends GOAWAY, if the handshake for ${protocol} finishes after the signal`, async () => {
        const options = { protocol, setUp: PRINT_CONNECTIONS, call: STALL };
        const server = await startApp(SEND_WHOLE, options);
        const socket = await connectTo(server.port);
        await server.line(/connected/);
        let results;
        await duringStall(server, async () => {
          const session = sessionOver(server.pem ? secure(socket, server.pem, 'h2') : socket);
          results = Promise.all([readAll(session.request()), once(session, 'goaway')]);
          await tick().then(tick);
        });
        const [text, [code]] = await results;
        expect([text, code, await server.exited]).to.eql(['whole', 0, 0]);
      });
    }
  });

  describe('completes a large download', () => {
    async function expectWhole(server, response) {
      await server.terminate();
      await outlastSilence();
      expect([(await readAll(response)).length, await server.exited]).to.eql([LARGE, 0]);
    }

    it('whose request came through checkContinue', async () => {
      const setUp = `server.on('checkContinue', app.callback())`;
      const server = await startApp(SEND_LARGE, { setUp });
      const headers = { Expect: '100-continue' };
      await expectWhole(server, await openResponse(server.port, { headers }));
    });

    it('on a connection that is older than the call of stopOnSignal', async () => {
      const call = `server.once('request', () => stopOnSignal(server, closePools, ${GRACE_MS}))`;
      const server = await startApp(SEND_LARGE, { call });
      const agent = keepAlive();
      await send(null, { port: server.port, agent });
      await until(() => Object.keys(agent.freeSockets).length > 0);
      await expectWhole(server, await openResponse(server.port, { agent }));
    });
  });

  it('closes an idle connection while another response is still open', async () => {
    const server = await startApp(`(ctx) => ctx.path === '/slow' && resumed`);
    const response = send(null, { port: server.port, path: '/slow' });
    await server.line(/arrived/);
    const idle = await connectTo(server.port);
    idle.write(get('/'));
    await once(idle, 'data');
    server.child.kill('SIGTERM');
    await once(idle, 'close');
    server.resume();
    expect([(await response).status, await server.exited]).to.eql([404, 0]);
  });

  describe('runs the close listeners of a destroyed connection before closePools', () => {
    for (const protocol of ['http', 'https', 'http2', 'http2 with TLS']) {
      it(`on ctx.req, over ${protocol}`, async () => {
        const handler = `(ctx) => {
          ctx.respond = false;
          ctx.req.on('close', async () => console.log(await sleep(20, 'listener')));
        }`;
        const server = await startApp(handler, { protocol, setUp: HURRY_GRACE });
        const isHttp2 = protocol.startsWith('http2');
        let socket = await connectTo(server.port);
        if (server.pem) socket = secure(socket, server.pem, isHttp2 ? 'h2' : 'http/1.1');
        if (isHttp2) {
          const session = sessionOver(socket).on('error', () => {});
          session.request().on('error', () => {});
        } else {
          socket.write(get('/'));
        }
        await server.line(/arrived/);
        server.child.kill('SIGTERM');
        expect([await server.exited, server.lines.slice(2)]).to.eql([0, ['listener', 'pools']]);
      });
    }

    for (const protocol of ['http', 'https']) {
      it(`on an upgraded socket, over ${protocol}`, async () => {
        const setUp = `${HURRY_GRACE}
          server.on('upgrade', (req, socket) => {
            console.log('upgraded');
            socket.on('close', () => runInCtx({}, () => sleep(20, 'listener').then(console.log)));
          })`;
        const server = await startApp(SEND_WHOLE, { protocol, setUp });
        let socket = await connectTo(server.port);
        if (server.pem) socket = secure(socket, server.pem, 'http/1.1');
        socket.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: chat\r\n\r\n');
        await server.line(/upgraded/);
        server.child.kill('SIGTERM');
        expect([await server.exited, server.lines.slice(2)]).to.eql([0, ['listener', 'pools']]);
      });
    }
  });
});
