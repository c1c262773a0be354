import { nextTurn } from '../next-turn';
import type { AnyScope, Scope } from './scope';
import { isThenable } from './storage';

interface InnerScope {
  readonly middleware: object | undefined;
  readonly result: WeakRef<PromiseLike<unknown>>;
}

/** Calls `open`, which opens an inner scope in `scope`. That lasts until the result has settled. */
export function openInnerScope<T>({ record, middleware }: AnyScope, open: () => T): T {
  if (!record?.middlewareScope) return open();
  record.innerScopes ??= new InnerScopes();
  // Read this first, because `open` may start the next middleware.
  const { innerScopes } = record;
  const result = open();
  if (isThenable(result)) innerScopes.add(middleware, result);
  return result;
}

/**
 * An inner scope is a call, such as `withState`, that gives its callback a state or a transaction
 * of its own. This lists those since the latest middleware started. Going back to an earlier
 * context while one of them is open would escape it.
 *
 * Their promises are left alone until `isOpen` is called, because a handler on a promise hides its
 * unhandled rejection.
 */
export class InnerScopes {
  private scopes: InnerScope[] = [];
  private pruneAt = 64;

  add(middleware: object | undefined, result: PromiseLike<unknown>): void {
    this.scopes.push({ middleware, result: new WeakRef(result) });
    if (this.scopes.length < this.pruneAt) return;
    this.scopes = this.scopes.filter((scope) => scope.result.deref() !== undefined);
    this.pruneAt = 2 * this.scopes.length + 64;
  }

  /** Whether the middleware that started in `scope` has one of its own open. */
  isOpen({ middleware }: Scope): Promise<boolean> {
    const own = this.scopes.filter((it) => it.middleware === middleware);
    const allClosed = Promise.allSettled(own.flatMap(({ result }) => result.deref() ?? []));
    return Promise.race([allClosed.then(() => false), nextTurn().then(() => true)]);
  }
}
