import type { Context } from 'koa';
import { detach } from '../context/current-ctx';
import { captureContext } from '../context/other-libraries';
import { invalid } from '../errors';
import type { AnyMiddleware } from '../http/middleware';
import { createJobContext, runJob } from '../jobs/job';
import { busyCounterOf } from '../request/busy-counter';
import { emitAppError } from '../request/report-error';
import { composeTenant, type TenantApp } from './tenant-app';

interface CacheOptions<App> {
  bootstrap: (key: string) => App | PromiseLike<App>;
  dispose?: (app: App, key: string) => unknown;
  max?: number;
}

interface Tenant<App> {
  readonly key: string;
  /** Resolves to the result of `bootstrap`, and to all of its middleware composed into one. */
  readonly ready: Promise<{ app: App; handle: AnyMiddleware }>;
  activeRequests: number;
  /** Set on an evicted tenant that is waiting for its last request to finish. */
  onIdle?: () => void;
}

const DEFAULT_MAX = 100;

/** The least-recently-used cache behind one `perTenant` middleware. */
export class TenantCache<App extends TenantApp> {
  /** The app that serves the tenants. A failed `dispose` goes to its `error` event. */
  hostApp: Context['app'] | undefined;
  readonly #options: CacheOptions<App>;
  /** These do not count towards `max`, so a key that fails to start evicts no running tenant. */
  readonly #starting = new Map<string, Tenant<App>>();
  /** Ordered from the least to the most recently used. */
  readonly #running = new Map<string, Tenant<App>>();
  readonly #disposals = new Set<Promise<void>>();
  /**
   * The async context in which `perTenant()` was called. `dispose` runs in it. Otherwise a tracing
   * library would attribute `dispose` to the unrelated request that caused the eviction.
   */
  readonly #setupContext = detach(captureContext);
  #closed = false;

  constructor(options: CacheOptions<App>) {
    this.#options = options;
  }

  getOrStart(key: string): Tenant<App> {
    if (typeof key !== 'string') throw invalid('perTenant()', 'the key', key, 'Give a string.');
    if (this.#closed) throw closedError();
    const tenant = this.#running.get(key);
    if (!tenant) return this.#starting.get(key) ?? this.#start(key);
    // Move the tenant to the end of the map.
    this.#running.delete(key);
    this.#running.set(key, tenant);
    return tenant;
  }

  /** If the tenant is evicted, its `dispose` waits until this request has finished. */
  keepUntil(tenant: Tenant<App>, requestFinished: Promise<void>): void {
    tenant.activeRequests++;
    void requestFinished.then(() => {
      tenant.activeRequests--;
      if (tenant.activeRequests === 0) tenant.onIdle?.();
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#evictExcess();
    // A tenant that is still starting evicts itself as soon as it is ready.
    await Promise.allSettled(Array.from(this.#starting.values(), ({ ready }) => ready));
    await Promise.all(this.#disposals);
  }

  #start(key: string): Tenant<App> {
    const ready = detach(async () => {
      try {
        // Call `bootstrap` in a microtask. If it threw synchronously, `finally` would run before
        // the tenant was added to `#starting`, and the failed tenant would stay there.
        const app = await Promise.resolve(key).then(this.#options.bootstrap);
        const handle = this.#composeOrDispose(app, key);
        this.#running.set(key, tenant);
        this.#evictExcess();
        return { app, handle };
      } finally {
        this.#starting.delete(key);
      }
    });
    const tenant: Tenant<App> = { key, ready, activeRequests: 0 };
    this.#starting.set(key, tenant);
    return tenant;
  }

  #composeOrDispose(app: App, key: string): AnyMiddleware {
    try {
      return composeTenant(app);
    } catch (error) {
      // An invalid result may still hold resources, such as a pool.
      if (app) this.#startDisposal(() => this.#dispose(app, key));
      throw error;
    }
  }

  #evictExcess(): void {
    const max = this.#closed ? 0 : (this.#options.max ?? DEFAULT_MAX);
    for (const [key, tenant] of this.#running) {
      if (this.#running.size <= max) return;
      this.#running.delete(key);
      this.#startDisposal(() => this.#disposeWhenIdle(tenant));
    }
  }

  #startDisposal(dispose: () => Promise<void>): void {
    const disposal = this.#setupContext.runInAsyncScope(dispose);
    this.#disposals.add(disposal);
    void disposal.then(() => this.#disposals.delete(disposal));
  }

  async #disposeWhenIdle(tenant: Tenant<App>): Promise<void> {
    if (tenant.activeRequests > 0) {
      await new Promise<void>((resolve) => {
        tenant.onIdle = resolve;
      });
    }
    const { app } = await tenant.ready;
    await this.#dispose(app, tenant.key);
  }

  async #dispose(app: App, key: string): Promise<void> {
    const { hostApp } = this;
    // Count the disposal as busy, so that `drain()` waits for it.
    const counter = busyCounterOf(hostApp);
    counter.add(1);
    try {
      await this.#options.dispose?.(app, key);
    } catch (error) {
      await reportDisposalError(hostApp, error);
    } finally {
      counter.add(-1);
    }
  }
}

async function reportDisposalError(app: Context['app'] | undefined, error: unknown): Promise<void> {
  // Before the first request, we do not know which app uses the middleware.
  if (!app) {
    console.error(error);
    return;
  }
  // `error` listeners expect a `ctx`. No request caused this error, so they get that of a job.
  await runJob(createJobContext(app), (ctx) => {
    void emitAppError(ctx, error);
  });
}

function closedError(): Error {
  const message = 'perTenant() was used after close(). Stop the server before closing its tenants.';
  return Object.assign(new Error(message), { status: 503 });
}
