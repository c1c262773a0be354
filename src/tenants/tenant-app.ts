// A tenant's middleware runs with the `ctx` of the outer app, so nothing else of its app is used.
import { isDeepStrictEqual } from 'node:util';
import type { Context, Next } from 'koa';
import compose from 'koa-compose';
import { invalid, show } from '../errors';
import { findProperty } from '../properties';
import { namesDefinedByApp } from '../getters/members';
import { type AnyMiddleware, wrapMiddleware } from '../http/middleware';

type App = { middleware: readonly AnyMiddleware[]; context?: object; keys?: unknown };
type MiddlewareOrApp = AnyMiddleware | { middleware: readonly AnyMiddleware[] };

/**
 * What the `bootstrap` option of `perTenant` returns: a Koa app, a middleware, or a list of them.
 */
export type TenantApp = MiddlewareOrApp | readonly MiddlewareOrApp[];

/** Composes all middleware of a tenant into one. It throws if `tenant` is invalid. */
export function composeTenant(tenant: unknown): AnyMiddleware {
  const parts = [tenant].flat(Infinity);
  const handle = compose(parts.flatMap(middlewareOf).map(wrapMiddleware));
  const apps = parts.filter((part) => typeof part === 'object') as App[];
  let checkedAgainst: object | undefined;
  return (ctx: Context, next: Next) => {
    if (checkedAgainst !== ctx.app) for (const app of apps) expectSameSettings(app, ctx.app);
    checkedAgainst = ctx.app;
    return handle(ctx, next);
  };
}

function middlewareOf(part: unknown): AnyMiddleware[] {
  if (typeof part === 'function') return [part as AnyMiddleware];
  const list = (part as App | null)?.middleware;
  if (Array.isArray(list)) return list.flatMap(middlewareOf);
  const fix = 'Return a Koa app, a middleware such as router.routes(), or a list of them.';
  throw invalid('perTenant()', 'the result of bootstrap', part, fix);
}

function expectSameSettings({ context = {}, keys }: App, outer: Context['app']): void {
  if (keys && !isDeepStrictEqual(keys, outer.keys)) {
    throw ignoredError('keys', 'Set keys on the outer app, and remove them here.');
  }
  for (const name of namesDefinedByApp(context)) {
    if (isSameMember(context, outer.context, name)) continue;
    const fix = "Assign it to ctx in the tenant's first middleware instead.";
    throw ignoredError(`context member ${show(name)}`, fix);
  }
}

function isSameMember(context: object, outer: object, name: PropertyKey): boolean {
  if (!(name in outer)) return false;
  const [own, other] = [findProperty(context, name), findProperty(outer, name)];
  return Object.is(own.value, other.value) && own.get === other.get;
}

/** It names no value, because that may be a secret. */
function ignoredError(setting: string, fix: string): Error {
  return new Error(
    `perTenant(): a tenant's app has its own ${setting}, but its requests use the outer app's. ${fix}`,
  );
}
