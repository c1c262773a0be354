import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeBlocks } from '../support/docs.mjs';
import {
  accepts,
  createCertificate,
  freePort,
  startServer,
  tempFolder,
  unprivileged,
} from '../support/system.mjs';

export const SITE = 'shop.example';

/** The settings under a heading of the docs. */
export function documented(heading) {
  return codeBlocks('docs/proxies.md').find((block) => block.heading === heading).code;
}

const APACHE_MODULES = ['mpm_event', 'authz_core', 'headers', 'proxy', 'proxy_http', 'ssl'];

const CONFIGS = {
  nginx: ({ folder, listen, source, certificate, settings, upstream, cache }) => `
    daemon off;
    master_process off;
    pid ${folder}/pid;
    events {}
    http {
      access_log off;
      ${cache ? `proxy_cache_path ${folder}/cache keys_zone=site:1m; proxy_cache site; proxy_cache_valid any 1h;` : ''}
      ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${folder};`).join(' ')}
      server {
        listen ${listen} ${certificate ? 'ssl' : ''};
        server_name ${SITE};
        ${certificate ? `ssl_certificate ${certificate}; ssl_certificate_key ${certificate};` : ''}
        location / {
          ${settings}
          ${upstream.socketPath ? `proxy_pass http://unix:${upstream.socketPath};` : `proxy_bind ${source}; proxy_pass http://${upstream.host}:${upstream.port};`}
        }
      }
    }\n`,
  haproxy: ({ listen, source, certificate, settings, upstream }) => `
    global
      maxconn 100
    defaults
      mode http
      timeout connect 5s
      timeout client 5s
      timeout server 5s
    frontend site
      bind ${listen.replace('unix:', 'unix@')} ${certificate ? `ssl crt ${certificate}` : ''}
      ${settings}
      default_backend app
    backend app
      server app ${upstream.host}:${upstream.port} source ${source}\n`,
  caddy: ({ listen, certificate, settings, upstream }) => `
    {
      admin off
      auto_https off
      servers {
        protocols h1
      }
    }
    ${certificate ? 'https' : 'http'}://:${listen.split(':')[1]} {
      bind ${listen.split(':')[0]}
      ${certificate ? `tls ${certificate} ${certificate}` : ''}
      ${pointAt(upstream, settings)}
    }\n`,
  apache: ({ folder, listen, source, certificate, settings, upstream }) => `
    ${APACHE_MODULES.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join('\n')}
    ServerName ${SITE}
    DefaultRuntimeDir ${folder}
    PidFile ${folder}/pid
    ErrorLog ${folder}/log
    User #${unprivileged().uid}
    Group #${unprivileged().gid}
    Listen ${listen}
    ProxySourceAddress ${source}
    ${certificate ? `SSLEngine on\nSSLCertificateFile ${certificate}` : ''}
    ${pointAt(upstream, settings)}\n`,
};

const COMMANDS = {
  nginx: ['nginx', '-e', 'stderr', '-c'],
  haproxy: ['haproxy', '-db', '-f'],
  caddy: ['caddy', 'run', '--adapter', 'caddyfile', '--config'],
  apache: ['apache2', '-DFOREGROUND', '-f'],
};

function pointAt({ host, port }, settings) {
  return settings.replace('127.0.0.1:3000', `${host}:${port}`);
}

/**
 * Starts a proxy that listens on `host` or `socketPath`, and reaches `upstream` from `source`. Caddy
 * cannot choose its source, and comes from 127.0.0.1.
 */
export async function startProxy(name, { source, host = source, socketPath, tls, ...rest }) {
  const kind = name.toLowerCase();
  const folder = tempFolder();
  const port = await freePort(host);
  const listen = socketPath
    ? `unix:${socketPath}`
    : `${host.includes(':') ? `[${host}]` : host}:${port}`;
  const certificate = tls && createCertificate(folder, SITE);
  const file = join(folder, 'config');
  writeFileSync(file, CONFIGS[kind]({ folder, listen, source, certificate, ...rest }));

  const [command, ...args] = COMMANDS[kind];
  const isReady = () => accepts(socketPath ?? { host, port });
  const env = { XDG_CONFIG_HOME: folder, XDG_DATA_HOME: folder };
  // In a group of its own, because Apache signals its whole group as it stops.
  await startServer(command, [...args, file], isReady, { env, detached: true });
  return { host, port, socketPath, certificate };
}
