import { nextTurn } from '../next-turn';
import type { AnyScope, Scope } from './scope';
import { isThenable } from './storage';

interface InnerScope {
  readonly index: number;
  readonly middleware: object | undefined;
  readonly result: WeakRef<PromiseLike<unknown>>;
}

/** Notes that code in `scope` has opened an inner scope, which lasts until `result` settles. */
export function noteInnerScope({ record, middleware }: AnyScope, result: unknown): void {
  if (!record || !isThenable(result)) return;
  record.innerScopes ??= new InnerScopes();
  record.innerScopes.add(middleware, result);
}

/**
 * The calls in one request that give their callback a state or a transaction of its own, such as
 * `withState`. Going back to an earlier context while one of them is open would escape it.
 *
 * Their promises are left alone until `isOpen` is called, because a handler on a promise hides its
 * unhandled rejection.
 */
export class InnerScopes {
  count = 0;
  private scopes: InnerScope[] = [];
  private pruneAt = 64;

  add(middleware: object | undefined, result: PromiseLike<unknown>): void {
    this.scopes.push({ index: this.count, middleware, result: new WeakRef(result) });
    this.count++;
    if (this.scopes.length < this.pruneAt) return;
    this.scopes = this.scopes.filter((scope) => scope.result.deref() !== undefined);
    this.pruneAt = 2 * this.scopes.length + 64;
  }

  /** Whether a middleware that started in `scope`, after `count` calls, has one of its own open. */
  isOpen({ middleware }: Scope, count: number): Promise<boolean> {
    const own = this.scopes.filter((it) => it.index >= count && it.middleware === middleware);
    const allClosed = Promise.allSettled(own.flatMap(({ result }) => result.deref() ?? []));
    return Promise.race([allClosed.then(() => false), nextTurn().then(() => true)]);
  }
}
