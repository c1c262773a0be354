import { CHROME } from './traffic.mjs';

const PROXIED = { ...CHROME, 'x-forwarded-for': '203.0.113.7, 10.0.0.2' };
const TYPICAL = {
  headers: {
    ...PROXIED,
    host: 'shop.example',
    'x-forwarded-proto': 'https, http',
    'x-forwarded-host': 'shop.example',
    origin: 'https://shop.example',
    cookie: 'theme=dark; user=ann',
  },
  expectBody: '{"user":"ann","ip":"203.0.113.7","format":"html","language":"en","item":"7"}',
};

/** Each app, with the kinds of server that it is compared on and the requests that it gets. */
export const APPS = {
  typical: {
    bursts: 25,
    peers: {
      bare: { peerName: 'Koa, no async context', target: 1 },
      storage: { peerName: 'Koa, `asyncLocalStorage`', target: 1.1 },
    },
    works: {
      'the typical stack, GET': { ...TYPICAL, path: '/orders/7' },
      'the typical stack, POST': {
        ...TYPICAL,
        path: '/orders',
        method: 'POST',
        headers: { ...TYPICAL.headers, 'content-type': 'application/json' },
        body: '{"item":"7","count":2}',
      },
    },
  },
  state: {
    bursts: 50,
    peers: {
      bare: { peerName: 'Koa, no async context' },
      storage: { peerName: 'Koa, `asyncLocalStorage`', target: 0.95 },
      fastify: { peerName: 'Fastify, `@fastify/request-context`' },
    },
    works: { 'no middleware, reading `ctx.state`': { headers: PROXIED, expectBody: 'ann' } },
  },
  negotiating: {
    bursts: 50,
    peers: {
      bare: { peerName: 'Koa, no async context, proxy-addr' },
      storage: { peerName: 'Koa, `asyncLocalStorage`, proxy-addr', target: 1.3 },
    },
    works: {
      'no middleware, negotiating and reading `ip`': {
        headers: PROXIED,
        expectBody: 'ann html,en,gzip 203.0.113.7',
      },
    },
  },
};
