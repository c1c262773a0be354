import type { Context } from 'koa';
import type { Exchange } from './exchange';

/** All middleware of an app, composed into one function. */
export type ComposedMiddleware = (ctx: Context) => Promise<unknown>;

/**
 * Wraps the promise of the middleware, and tells the exchange when and how it settles.
 *
 * Koa runs `middleware(ctx).then(respond).catch(onerror)`. This is a fast path: we add our code to
 * that `then` call, so that a request needs no extra promise. Together with the fast path for
 * `emit` in `patch.ts`, it saves 6% for an app with no middleware.
 */
export class MiddlewarePromise implements Promise<unknown> {
  declare readonly [Symbol.toStringTag]: string;

  constructor(
    private readonly exchange: Exchange,
    private readonly promise: Promise<unknown>,
  ) {}

  then<A, B>(
    onFulfilled?: ((value: unknown) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    const { exchange } = this;
    return this.promise.then(
      (value) => {
        // `onFulfilled` is Koa's `respond`. It can throw, for example if `JSON.stringify` fails on
        // the body.
        try {
          return onFulfilled ? onFulfilled(value) : (value as A);
        } catch (error) {
          exchange.fail(error);
          throw error;
        } finally {
          exchange.settle();
        }
      },
      (error) => {
        exchange.fail(error);
        exchange.settle();
        if (onRejected) return onRejected(error);
        throw error;
      },
    );
  }

  catch(onRejected?: ((error: unknown) => unknown) | null): Promise<unknown> {
    return this.then(null, onRejected);
  }

  finally(onFinally?: (() => void) | null): Promise<unknown> {
    return this.then().finally(onFinally);
  }
}
