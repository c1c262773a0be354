// A general load tool costs more CPU than the server does, which doubles the run and its noise.
import { once } from 'node:events';
import net from 'node:net';

const TIME_LIMIT_MS = 60_000;

/** Opens keep-alive connections to a port on loopback. */
export function connect(port, connections) {
  const open = async () => {
    const socket = net.connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1');
    await once(socket, 'connect');
    return socket;
  };
  return Promise.all(Array.from({ length: connections }, open));
}

/** Sends `amount` requests, one at a time on each socket. Each must get a 200 with `expectBody`. */
export async function load(
  sockets,
  amount,
  { method = 'GET', path = '/', headers, body = '', expectBody },
) {
  const all = { host: 'app', ...headers, ...(body && { 'content-length': body.length }) };
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`);
  const request = Buffer.from(`${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n${body}`);
  const ending = `\r\n\r\n${expectBody}`;

  const use = (socket) =>
    new Promise((resolve, reject) => {
      let response = '';
      const sendNext = () => {
        if (amount <= 0) return finish(resolve);
        amount--;
        socket.write(request);
      };
      const receive = (text) => {
        response += text;
        if (!response.startsWith('HTTP/1.1 200') || !response.endsWith(ending)) return;
        response = '';
        sendNext();
      };
      const finish = (settle, error) => {
        clearTimeout(limit);
        socket.off('data', receive);
        settle(error);
      };
      const limit = setTimeout(() => finish(reject, new Error(`Got: ${response}`)), TIME_LIMIT_MS);
      socket.on('data', receive);
      sendNext();
    });
  await Promise.all(sockets.map(use));
}
