// A proxy to the local port in its argument, which delays each packet by 1 ms in both directions.
// It prints its own port. It has its own process, so that a busy client does not hold up its timers.
import net from 'node:net';

const HOST = '127.0.0.1';
const DELAY_MS = 1;

function forward(from, to) {
  from.on('data', (chunk) => setTimeout(() => to.write(chunk), DELAY_MS));
  from.on('close', () => setTimeout(() => to.end(), DELAY_MS));
  from.on('error', () => {}); // `close` follows
}

const proxy = net.createServer({ noDelay: true }, (client) => {
  const server = net.connect({ host: HOST, port: Number(process.argv[2]), noDelay: true });
  forward(client, server);
  forward(server, client);
});
proxy.listen(0, HOST, () => console.log(String(proxy.address().port)));
