import type Koa from 'koa';
import { type ExtendedRequest, SETTINGS } from './getters/settings';

/**
 * Makes the middleware of `app` throw inside another app that has no `trustProxy`. Mounting takes
 * only `app.middleware`, so no other part of `app` can notice it.
 */
export function refuseIgnoredTrust({ middleware }: Koa): void {
  const [first] = middleware;
  function checkTrust(ctx: Koa.Context, next: Koa.Next): unknown {
    if (ctx.app?.request && !(ctx.app.request as Partial<ExtendedRequest>)[SETTINGS]?.trust) {
      throw new TypeError(
        'extend(): trustProxy has no effect on a mounted app. Pass it to the app that listens: ' +
          'extend(outerApp, { trustProxy }).',
      );
    }
    return first ? first(ctx, next) : next();
  }
  // Inserting an item would make a request that is under way run one middleware twice.
  middleware[0] = Object.defineProperties(
    checkTrust,
    Object.getOwnPropertyDescriptors(first ?? {}),
  );
}
