// Compiled, never run. Each @ts-expect-error is a wrong use that must not compile.
import { createSecureServer } from 'node:http2';
import Router from '@koa/router';
import Koa from 'koa';
import {
  type CtxInit,
  currentCtx,
  detach,
  drain,
  type DrainOptions,
  extend,
  onEnd,
  perRequest,
  perTenant,
  pushState,
  runInCtx,
  safeFilename,
  shutdownSignal,
  stopOnSignal,
  type Transactional,
  transactional,
  tryCurrentCtx,
  waitUntil,
  withState,
} from 'koa-ambient';

declare module 'koa' {
  interface DefaultState {
    user?: { name: string };
  }
}

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** Compiles only if the value has exactly that type, which `any` has not. */
declare function is<Expected>(): <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;
// @ts-expect-error the check can fail
is<string>()(JSON.parse(''));

const app = extend(new Koa<{ n: number }, { db: string }>(), { trustProxy: (_, hop) => hop < 1 });
is<Koa<{ n: number }, { db: string }>>()(app);
app.use((ctx) => {
  is<string>()(ctx.requestId);
  // @ts-expect-error only the request has it
  void ctx.peer;
});

new Router().get('/', (ctx) => {
  const offers: string[] = [];
  is<'json' | 'html' | false>()(ctx.accepts('json', 'html'));
  is<'json' | 'html' | false>()(ctx.request.accepts(['json', 'html'] as const));
  is<'json' | 'html' | 'csv' | false>()(ctx.accepts('json, html,csv'));
  is<'en' | 'de' | false>()(ctx.acceptsLanguages(['en', 'de']));
  is<'br' | false>()(ctx.acceptsEncodings('br'));
  is<'utf-8' | false>()(ctx.request.acceptsCharsets('utf-8'));
  is<string | false>()(ctx.accepts(offers));
  is<string | false>()(ctx.accepts(...offers));
  is<string[]>()(ctx.accepts());
  is<boolean>()(ctx.xhr);
  is<number>()(ctx.startedAt);
  is<AbortSignal>()(ctx.signal);
  is<string>()(ctx.request.peer);
  is<string | undefined>()(ctx.request.attachment?.filename);
  is<string | undefined>()(ctx.request.contentType?.type);
  const ranges = ctx.range(10, { combine: true });
  if (typeof ranges === 'object') is<number[]>()(ranges.map(({ start }) => start));
  ctx.requestId = 'mine';
  ctx.attachment('a.txt');

  // @ts-expect-error it was not offered
  void (ctx.accepts('json', 'html') === 'xml');
  // @ts-expect-error an offer is a string
  ctx.accepts(1);
  // @ts-expect-error there may be no header
  void ctx.request.attachment.filename;
  // @ts-expect-error the size is needed
  ctx.range();
});

is<{ name: string } | undefined>()(currentCtx().state.user);
is<{ n: number }>()(currentCtx<{ n: number }>().state);
is<number>()(withState({ user: { name: 'ann' } }, () => 1));
is<Promise<number>>()(detach(() => ({}) as PromiseLike<number>));
is<Promise<string>>()(runInCtx({ app }, async (ctx) => ctx.requestId));
onEnd(({ aborted }) => is<boolean>()(aborted));

export function promote(): Koa.Context {
  using pushed = pushState({ user: { name: 'root' } });
  void pushed;
  return currentCtx();
}

export const connection = perRequest(async () => new Date(), {
  dispose: (date) => is<Date>()(date),
});
export const path = perRequest((ctx) => ctx.path);
export const tenants = perTenant({
  key: (ctx) => ctx.host,
  bootstrap: async () => app,
  dispose: (built) => is<typeof app>()(built),
});
is<Promise<Date>>()(connection.get());
is<string | undefined>()(path.peek());
is<number>()(perRequest<number>().get());
is<Promise<number>>()(perRequest<Promise<number>>(async () => 1).get());
app.use(tenants);
perTenant({
  key: () => undefined,
  bootstrap: () => [
    new Router().routes(),
    (ctx) => {
      ctx.body = ctx.path;
    },
  ],
});

// An app that uses Koa's generics. Its `user` is not that of DefaultState.
interface State {
  n: number;
  user: string;
}
interface Context {
  db: Date;
}
type Ctx = Koa.ParameterizedContext<State, Context>;
const typed = extend(new Koa<State, Context>(), {
  hostHeader: false,
  protocolHeader: 'X-Scheme',
  requestId: { generate: (ctx: Ctx) => ctx.state.user },
});
is<Koa<State, Context>>()(typed);
is<Ctx>()(currentCtx<State, Context>());
is<Ctx | undefined>()(tryCurrentCtx<State, Context>());
is<Date>()(perRequest((ctx: Ctx) => ctx.db).get());
is<Promise<string>>()(perRequest(async (ctx: Ctx) => ctx.state.user).get());
is<number>()(perRequest<number>((ctx: Koa.ParameterizedContext<{ n: 1 }>) => ctx.state.n).get());
typed.use(perTenant({ key: (ctx: Ctx) => ctx.state.user, bootstrap: () => typed }));
is<Promise<Date>>()(runInCtx({ app: typed, state: { n: 1 } }, (ctx) => ctx.db));
is<Promise<number>>()(runInCtx({ app: typed }, (ctx) => ctx.state.n));
is<Promise<string>>()(
  runInCtx({ app: typed, state: { user: 'ann' } }, (ctx: Ctx) => ctx.state.user),
);
class Subclass extends Koa<State, Context> {}
is<Promise<Date>>()(runInCtx({ app: new Subclass() }, (ctx) => ctx.db));
is<Promise<void>>()(drain({ app: typed, signal: AbortSignal.timeout(1) }));
waitUntil(drain());
is<Promise<string>>()(runInCtx({ app: typed, peer: '10.0.0.1' }, (ctx) => ctx.ip));
is<Promise<number>>()(runInCtx({ ctx: { state: { id: 1 } } }, (ctx) => ctx.state.id));
typed.use((ctx, next) => runInCtx({ ctx }, next));
typed.use((ctx) => is<Promise<Date>>()(runInCtx({ ctx }, (given) => given.db)));

stopOnSignal(typed.listen(), async () => {});
stopOnSignal(createSecureServer(), async () => {}, 1000);
stopOnSignal(typed.listen());
stopOnSignal(null, () => {});
stopOnSignal(null, () => Promise.all([drain(), drain()]));
is<AbortSignal>()(shutdownSignal);
// @ts-expect-error a process without a server passes null
stopOnSignal(undefined);
// @ts-expect-error an app is no server
stopOnSignal(typed, async () => {});
is<string | undefined>()(safeFilename(null));
// @ts-expect-error a file is no name
safeFilename({ originalname: 'a' });

// Egg 3 omits members of Koa's type. Egg 4 has classes of its own.
declare const egg3: Omit<Koa, 'ctxStorage' | 'currentContext'> & { config: object };
declare class Egg4 {
  request: Record<string, unknown>;
  context: Record<string, unknown>;
  protected handleRequest(): void;
  createContext(req: object, res: object): { service: Date };
}
declare const egg4: Egg4;
is<typeof egg3>()(extend(egg3, { vary: true }));
is<Egg4>()(extend(egg4));
is<Promise<string>>()(runInCtx({ app: egg3, state: { a: 1 } }, (ctx) => ctx.requestId));
is<Promise<Date>>()(runInCtx({ app: egg4 }, (ctx) => ctx.service));
void [drain({ app: egg3 }), drain({ app: egg4 })];
// @ts-expect-error no app
void drain({ app: {} });

// Types that a program derives from ours.
export const useOn = (app: ReturnType<typeof extend>) => app.use(() => {});
export const emitOn = ({ app }: DrainOptions, init: CtxInit) => [app?.emit('a'), init.app?.env];

// Callbacks and state that say little about their types.
runInCtx({ app: typed, state: { other: 1 } }, (ctx) => [ctx.other, ctx.state.other]);
runInCtx<string>({ app: typed }, (ctx: Koa.Context) => ctx.path);
runInCtx({}, (ctx) => is<Koa.Context>()(ctx));
perRequest((ctx) => is<Koa.Context>()(ctx));
perRequest(({ path }: { path: string }) => path);
export const onApp = <App extends Koa>(app: App) =>
  runInCtx({ app, state: { a: 1 } }, (ctx) => ctx.path);
export const oldOptions: Parameters<typeof perTenant>[0] = {
  key: (ctx) => ctx.host,
  bootstrap: () => [],
};
export const oldInit: Parameters<typeof runInCtx>[0] = { app: typed, state: { a: 1 } };

// With `declaration`, each of these has to name the types that it infers.
export const wrap = function <T>(fn: () => T) {
  return withState({}, fn);
};
export const api = [extend, runInCtx, perRequest, perTenant, drain, onEnd, detach] as const;
export const parameters = <F extends (...args: never[]) => unknown>(fn: F) =>
  fn as unknown as Parameters<F>;
export const all = [
  parameters(runInCtx),
  parameters(perRequest),
  parameters(perTenant),
  parameters(drain),
  parameters(extend),
] as const;
export const job = <App extends Koa>(app: App) => runInCtx({ app }, (ctx) => ctx);
export const getters = ({ request }: Koa.Context) =>
  [request.accepts, request.range(1), request.attachment, request.contentType] as const;
export const pick = <Offer extends string>(offer: Offer) => currentCtx().accepts(offer);

// @ts-expect-error the context is typed
void currentCtx<State, Context>().other;
// @ts-expect-error no ctx
perRequest((ctx: number) => ctx);
// @ts-expect-error without the app, there is no such ctx
runInCtx({}, (ctx: Ctx) => ctx.db);
// @ts-expect-error the work is a promise
waitUntil(async () => {});
// @ts-expect-error a header has a name
extend(app, { hostHeader: true });
// @ts-expect-error a count is no trustProxy
extend(app, { trustProxy: 1 });
// @ts-expect-error no such option
extend(app, { trustproxy: 'loopback' });
// @ts-expect-error no app
extend({});
// @ts-expect-error there may be no request
void tryCurrentCtx().state;
// @ts-expect-error the state is typed
withState({ user: 'ann' }, () => {});
// @ts-expect-error the value is typed
path.set(1);
// @ts-expect-error no app and no middleware
perTenant({ key: () => 'a', bootstrap: () => 'a' });

interface Db {
  transaction<T>(work: (tx: Db) => Promise<T>, options?: { readOnly: boolean }): Promise<T>;
  count(): PromiseLike<number>;
}
declare const db: Db;

export const database = transactional({
  root: () => db,
  begin: (root, work, options) => root.transaction(work, options),
  savepoint: (tx, work) => tx.transaction(work),
});
export const narrow = transactional({
  root: () => db,
  begin: (
    root,
    work: (tx: Pick<Db, 'count'>) => Promise<unknown>,
    options?: { readOnly: boolean },
  ) => root.transaction(work, options),
});
is<Db>()(database.get());
is<Db>()(database.handle);
// A user's mock needs no `handle`.
export const mock: Transactional<Db> = {
  inTransaction: false,
  get: () => db,
  run: database.run,
  savepoint: database.savepoint,
  afterCommit: () => {},
  outside: database.outside,
};
export const annotated: Transactional<Db> = database;
// @ts-expect-error a transaction's handle lacks it
void narrow.handle.transaction;
is<Promise<number>>()(database.outside(() => db.count()));
is<Promise<number>>()(narrow.run(() => narrow.get().count(), { readOnly: true }));
new Koa().use((_, next) => database.run(next));

is<Promise<number>>()(database.savepoint(() => db.count()));
is<Promise<string>>()(database.run(() => String(1)));
is<Promise<string>>()(database.savepoint(async () => String(1)));
export function ofAsync<T>(work: () => Promise<T>): Promise<T>[] {
  return [database.run(work), database.savepoint(work), database.run(() => database.run(work))];
}
export function ofEither<T>(work: () => T | PromiseLike<T>): Promise<T>[] {
  return [database.run(work), database.savepoint(work), database.run(() => database.run(work))];
}
export function ofAny<T>(work: () => T): Promise<Awaited<T>>[] {
  return [database.run(work), database.savepoint(work), database.run(() => database.run(work))];
}
// @ts-expect-error the options are those of begin
narrow.run(() => 1, { readonly: true });
// @ts-expect-error a transaction's handle lacks it
void narrow.get().transaction;
// @ts-expect-error the work is a function
database.run(db.count());
// @ts-expect-error milliseconds
extend(app, { endTimeout: '30s' });
