import type Koa from 'koa';

/** A Koa app with any state and context types. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- `unknown` would reject typed apps
export type AnyKoa = Koa<any, any>;

/** A Koa app, or the app of a framework that has its own types for Koa's members, such as Egg. */
export type KoaLike = {
  request: object;
  context: object;
  createContext(...args: never[]): object;
};

/** The type of an app's `ctx`: Koa's `Context`, plus the types in `new Koa<State, Context>()`. */
export type AppCtx<App> = Koa.Context &
  (App extends Koa<infer State, infer Context>
    ? (unknown extends State ? unknown : { state: State }) &
        (unknown extends Context ? unknown : Context)
    : App extends { createContext(...args: never[]): infer Ctx }
      ? Ctx
      : unknown);

/** A callback that receives a `ctx`. You may annotate that parameter with your app's own type. */
// TypeScript accepts a narrower parameter type for a method, but not for a function type.
export type CtxCallback<Result, Ctx = Koa.Context> = {
  method(ctx: Ctx & Koa.Context): Result;
}['method'];

/**
 * The return type of a callback, except that any thenable becomes a promise. A lazy thenable, such
 * as a query builder, has been started by the time that you get this promise.
 */
export type Started<T> = T extends PromiseLike<unknown> ? Promise<Awaited<T>> : T;
