import type { Context, Middleware } from 'koa';
import { noCtxError } from '../context/current-ctx';
import { expectFunction, expectOptions, invalid } from '../errors';
import { findRecord } from '../request/record';
import type { CtxCallback } from '../types';
import type { TenantApp } from './tenant-app';
import { TenantCache } from './tenant-cache';

/** The options of `perTenant`. */
export interface PerTenantOptions<App extends TenantApp = TenantApp, Ctx = Context> {
  /**
   * Returns the key of the request's tenant, or `undefined` to go on to the next middleware.
   * Validate the key here, because each new key starts a tenant.
   */
  key: CtxCallback<string | undefined | PromiseLike<string | undefined>, Ctx>;
  /**
   * Builds a tenant's app. Of a Koa app, only the middleware is used, so its requests fail if it
   * has other `keys` or `context` members than the outer app. This function runs with no current
   * `ctx`. If it fails, the waiting requests fail with its error, and the next request tries again.
   */
  bootstrap: (key: string) => App | PromiseLike<App>;
  /**
   * Releases the resources of an evicted tenant, after its last request has ended. If it throws or
   * rejects, the error goes to the app's `error` event. A new request can start the same tenant
   * again before this has finished.
   */
  dispose?: (app: App, key: string) => unknown;
  /** How many tenants are kept. Beyond that, the least recently used is evicted. Default: 100. */
  max?: number;
}

/** The middleware that `perTenant` returns. */
export interface PerTenant extends Middleware {
  /** Builds these tenants now. It rejects if a `bootstrap` fails, or after `close()`. */
  preload(keys: Iterable<string>): Promise<void>;
  /**
   * Evicts all tenants, and resolves when they have been disposed of. Later requests get a 503.
   * It waits for the tenants' requests, so do not await it inside one of them.
   */
  close(): Promise<void>;
}

/**
 * Returns middleware that passes each request to its tenant's app, and builds that app on first
 * use. The middleware throws `ERR_NO_CTX` if the app that listens was not extended.
 *
 * @example
 * const key = (ctx: Context) => ctx.subdomains.find((name) => SHOPS.has(name));
 * app.use(perTenant({ key, bootstrap: createShop }));
 */
export function perTenant<App extends TenantApp, Ctx extends object = Context>(
  options: PerTenantOptions<App, Ctx>,
): PerTenant;
export function perTenant<App extends TenantApp>(options: PerTenantOptions<App>): PerTenant {
  checkOptions(options);
  const tenants = new TenantCache(options);

  const middleware: Middleware = async (ctx, next): Promise<unknown> => {
    const record = findRecord(ctx);
    if (!record) throw noCtxError('The perTenant middleware');
    const key = await options.key(ctx);
    if (key === undefined || key === null) return next();

    tenants.hostApp = ctx.app;
    const tenant = tenants.getOrStart(key);
    // `onEnd` would be too early. Its callbacks run in reverse order, so those of earlier
    // middleware would run after ours, and they may still use the tenant.
    tenants.keepUntil(tenant, record.tracker.finished());
    const { handle } = await tenant.ready;
    return handle(ctx, next);
  };

  return Object.assign(middleware, {
    async preload(keys: Iterable<string>) {
      if (typeof keys === 'string') throw invalid('preload()', 'keys', keys, 'Pass a list.');
      await Promise.all(Array.from(keys, async (key) => tenants.getOrStart(key).ready));
    },
    close: () => tenants.close(),
  });
}

function checkOptions<App extends TenantApp>(options: PerTenantOptions<App>): void {
  expectOptions('perTenant()', 'options', options, ['key', 'bootstrap', 'dispose', 'max']);
  const { key, bootstrap, dispose, max } = options;
  expectFunction('perTenant()', 'key', key);
  expectFunction('perTenant()', 'bootstrap', bootstrap);
  if (dispose !== undefined) expectFunction('perTenant()', 'dispose', dispose);
  if (max !== undefined && max !== Infinity && !(Number.isInteger(max) && max >= 1)) {
    throw invalid('perTenant()', 'max', max, 'Pass a whole number from 1 up, or Infinity.');
  }
}
