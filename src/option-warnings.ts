import type Koa from 'koa';
import { isDefinedByApp } from './getters/members';
import type { Settings } from './getters/settings';
import { DEFAULTS } from './options';

/** The options that work only through our getters, each with its setting and those getters. */
const OPTIONS = [
  { option: 'trustProxy', setting: 'trust', getters: ['ip', 'ips', 'protocol', 'host'] },
  { option: 'protocolHeader', setting: 'protocolHeader', getters: ['protocol'] },
  { option: 'hostHeader', setting: 'hostHeader', getters: ['host'] },
  { option: 'preferredEncodings', setting: 'preferredEncodings', getters: ['accept'] },
  { option: 'vary', setting: 'vary', getters: ['accept'] },
] as const;

/** Returns a function that warns of each option that has no effect on `app`, once per option. */
export function createOptionChecker(app: Koa): (settings: Settings) => void {
  const warned = new Set<string>();
  let checked: Settings | undefined;

  return (settings) => {
    if (settings === checked) return;
    checked = settings;
    for (const { option, setting, getters } of OPTIONS) {
      if (settings[setting] === DEFAULTS[setting] || warned.has(option)) continue;
      const obstacle = findObstacle(app, option, getters);
      if (!obstacle) continue;
      warned.add(option);
      process.emitWarning(`koa-ambient: ${option} is set but ${obstacle}`);
    }
  };
}

function findObstacle(app: Koa, option: string, getters: readonly string[]): string | undefined {
  if (option === 'trustProxy' && !app.proxy) {
    return 'app.proxy is off, so all forwarding headers are ignored. Use new Koa({ proxy: true }).';
  }
  const getter = getters.find((name) => hasOwnGetter(app, name));
  if (!getter) return undefined;
  return (
    `the app has its own ${getter} getter, which is left in place and ignores that option. ` +
    "Remove that getter, or use your framework's own settings."
  );
}

function hasOwnGetter({ request, context }: Koa, name: string): boolean {
  return isDefinedByApp(context, name) || isDefinedByApp(request, name);
}
