/** A promise that knows whether anyone waits for it. On a subclass, `await` calls `then` too. */
export class ObservedPromise<T> extends Promise<T> {
  isAwaited = false;

  override then<A = T, B = never>(
    onFulfilled?: ((value: T) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isAwaited = true;
    return super.then(onFulfilled, onRejected);
  }

  /** Like `source`, but its rejection is never an unhandled one. */
  static follow<T>(source: Promise<T>): ObservedPromise<T> {
    const promise = new ObservedPromise<T>((resolve) => resolve(source));
    promise.catch(() => {});
    promise.isAwaited = false;
    return promise;
  }
}
