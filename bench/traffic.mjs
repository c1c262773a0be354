import { ServerResponse } from 'node:http';

const NAVIGATE = {
  chrome:
    'text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7',
  firefox: 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8',
  oldFirefox:
    'text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8',
};
const IMAGE = 'image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8';
const AXIOS = 'application/json, text/plain, */*';
const ZSTD = 'gzip, deflate, br, zstd';
const BROTLI = 'gzip, deflate, br';

function headers(accept, encoding, language) {
  const all = { accept, 'accept-encoding': encoding, 'accept-language': language };
  return Object.fromEntries(Object.entries(all).filter(([, value]) => value));
}

export const CHROME = headers(NAVIGATE.chrome, ZSTD, 'en-US,en;q=0.9');

/** The defaults of browsers in several languages, and of common tools and SDKs. */
export const CLIENTS = [
  CHROME,
  headers(NAVIGATE.chrome, ZSTD, 'en-GB,en-US;q=0.9,en;q=0.8'),
  headers(NAVIGATE.chrome, ZSTD, 'de-DE,de;q=0.9,en-US;q=0.8,en;q=0.7'),
  headers(NAVIGATE.chrome, ZSTD, 'fr-FR,fr;q=0.9,en-US;q=0.8,en;q=0.7'),
  headers(NAVIGATE.chrome, ZSTD, 'pt-BR,pt;q=0.9,en-US;q=0.8,en;q=0.7'),
  headers(NAVIGATE.chrome, ZSTD, 'ja,en-US;q=0.9,en;q=0.8'),
  headers(NAVIGATE.chrome, ZSTD, 'zh-CN,zh;q=0.9,en;q=0.8,en-GB;q=0.7,en-US;q=0.6'), // Edge
  headers(IMAGE, ZSTD, 'en-US,en;q=0.9'),
  headers('text/css,*/*;q=0.1', ZSTD, 'es-ES,es;q=0.9'),
  headers('*/*', ZSTD, 'en-US,en;q=0.9'), // fetch()
  headers('text/event-stream', ZSTD, 'en-US,en;q=0.9'),
  headers(AXIOS, ZSTD, 'ko-KR,ko;q=0.9,en-US;q=0.8,en;q=0.7'),
  headers('application/json, text/javascript, */*; q=0.01', ZSTD, 'it-IT,it;q=0.9'), // jQuery
  headers(NAVIGATE.firefox, ZSTD, 'en-US,en;q=0.5'),
  headers(NAVIGATE.firefox, ZSTD, 'de,en-US;q=0.7,en;q=0.3'),
  headers(NAVIGATE.oldFirefox, BROTLI, 'fr,fr-FR;q=0.8,en-US;q=0.5,en;q=0.3'),
  headers(NAVIGATE.firefox, BROTLI, 'en-GB,en;q=0.9'), // Safari
  headers(NAVIGATE.firefox, BROTLI, 'zh-CN,zh-Hans;q=0.9'), // Safari
  headers('*/*', 'br;q=1.0, gzip;q=0.9, deflate;q=0.8', 'en-US;q=1.0'), // Alamofire
  headers('*/*'), // curl
  headers('*/*', 'deflate, gzip, br, zstd'), // curl --compressed
  headers('*/*', 'identity'), // Wget
  headers('*/*', 'gzip, deflate'), // Python requests
  headers('application/json, */*;q=0.5', 'gzip, deflate'), // HTTPie
  headers('*/*', BROTLI), // Postman
  headers('*/*', 'gzip, deflate', '*'), // Node's fetch
  headers(AXIOS, 'gzip, compress, deflate, br'),
  headers(undefined, 'gzip'), // Go, OkHttp
  headers('*/*', 'gzip;q=1.0,deflate;q=0.6,identity;q=0.3'), // Ruby
  headers('text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2'), // Java
];

let serial = 0;

/** A token that no request has had before. */
export function unique() {
  const token = serial.toString(36);
  serial++;
  return token;
}

/** Chrome's headers, each with one more member that makes it new. */
export function neverSeen() {
  const id = unique();
  const { accept, 'accept-encoding': encoding, 'accept-language': language } = CHROME;
  return headers(`${accept},x/${id};q=0.1`, `${encoding}, x${id}`, `${language},x-${id};q=0.1`);
}

export const TRUSTED = ['loopback', '10.0.0.0/8'];

export function negotiateAll(ctx) {
  return [
    ctx.accepts('json', 'html'),
    ctx.acceptsLanguages('en', 'de', 'fr'),
    ctx.acceptsEncodings('br', 'gzip', 'identity'),
  ];
}

/** A `ctx` whose header values are new, flat strings, as Node's parser makes them. */
export function createContext(app, headers, remoteAddress = '10.0.0.1') {
  const fresh = {};
  for (const name in headers) fresh[name] = Buffer.from(headers[name], 'latin1').toString('latin1');
  const req = { headers: fresh, url: '/', socket: { remoteAddress } };
  // Only a real response shows what `Vary` costs.
  return app.createContext(req, new ServerResponse(req));
}
