// A client can cause each of these warnings, so none of them quotes the text of a header.
import type Koa from 'koa';
import type { Peer } from '../http/peer';
import { shared } from '../shared';

const topicsByApp = shared('proxyWarnings', () => new WeakMap<object, Set<string>>());

export function warnOfPublicHop(app: Koa): void {
  warnOnce(
    app,
    'public hop',
    'a forwarding header, or a part of it, was ignored because its sender has no private address. ' +
      'A client may have sent that header, and then nothing needs to change. Only if your own ' +
      'proxy or CDN writes it from a public address, set trustProxy or maxIpsCount.',
  );
}

export function warnOfIgnoredHost(app: Koa): void {
  warnOnce(
    app,
    'ignored host',
    'X-Forwarded-Host differs from Host, and was ignored. A client may have sent that header, and ' +
      'then hostHeader: false turns this warning off. Only if your own proxy writes it, ' +
      "set hostHeader: 'X-Forwarded-Host'.",
  );
}

/** A sender on a private network is more likely a proxy that `trustProxy` lacks than a client. */
export function warnOfPrivatePeer(app: Koa, { address, unix }: Peer): void {
  const name = `'${unix ? 'unix' : address}'`;
  const fix = /^(x-forwarded-for|forwarded)$/i.test(app.proxyIpHeader)
    ? `If that is your proxy, add ${name} or its range.`
    : `Add ${name} only if it writes ${app.proxyIpHeader} itself. If it only forwards that ` +
      'header, a client that bypasses your CDN could forge it, so read X-Forwarded-For instead.';
  warnOnce(
    app,
    'private peer',
    `a forwarding header came from ${unix ? 'a Unix socket' : address}, which trustProxy does ` +
      `not name, so it was ignored. ${fix} Under Docker, a proxy is not on loopback.`,
  );
}

/** The key is `app.request`, which an app shares with those made by `Object.create(app)`. */
function warnOnce({ request }: Koa, topic: string, message: string): void {
  const topics = topicsByApp.get(request) ?? new Set();
  if (topics.has(topic)) return;
  topicsByApp.set(request, topics.add(topic));
  process.emitWarning(`koa-ambient: ${message} See docs/proxies.md in the koa-ambient package.`);
}
