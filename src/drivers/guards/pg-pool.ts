// Prepares the user's pg pool, and takes a transaction's connection from it.
import type { EventEmitter } from 'node:events';
import { detach } from '../../context/current-ctx';
import { startUpContext } from '../../context/other-libraries';
import { currentAnyScope } from '../../context/storage';
import { shared } from '../../shared';
import { currentDriverCall, type DriverCall, startInFrame } from '../../transaction/frames';
import { findBypassError } from './bypass';
import { giveBack, type Loan } from './connection';
import { hasMethods } from './errors';
import type { NestingLevel } from './nesting-level';
import {
  type Config,
  IS_GUARDED,
  isSubmittable,
  type PgClient,
  PgConnection,
  type Query,
} from './pg-connection';
import { COMMIT, ROLLBACK } from './sql';

type ConnectCallback = (error: unknown, client?: PgClient, release?: PgClient['release']) => void;

export interface PgPool extends EventEmitter {
  query: Query;
  connect: (callback?: ConnectCallback) => Promise<PgClient> | undefined;
}

/** Takes a client on its way to the ORM, and returns what the ORM gets in its place. */
type Interceptor = (client: PgClient) => PgClient;

/** A driver call that waits for the ORM to take a client from `pool`. */
type InterceptingCall = DriverCall & { pool?: PgPool; intercept?: Interceptor };

const preparedPools = shared('preparedPools', () => new WeakSet<PgPool>());

export function isPgPool(value: unknown): value is PgPool {
  // `expiredCount` is in every pool since pg 8.8. An older pg may have installed a newer pool.
  return hasMethods(value, 'connect', 'query', 'on') && 'expiredCount' in (value as object);
}

/**
 * Changes the pool in place, once. It never moves a statement to another connection. For a replica,
 * `primary` is the pool that transactions use.
 */
export function preparePool(pool: PgPool, primary: object = pool): void {
  if (preparedPools.has(pool)) return;
  preparedPools.add(pool);

  // Without a listener, an idle connection that is dropped crashes the process.
  pool.on('error', (error: Error) => {
    if (pool.listenerCount('error') === 1) console.error(`koa-ambient: pg pool: ${error.message}`);
  });

  pool.on('acquire', (client: PgClient) => {
    // So does one that is dropped while in use. That can happen before `connect` has resolved.
    if (client.listenerCount('error', ignoreError) === 0) client.on('error', ignoreError);
    if (client[IS_GUARDED] === undefined) refuseBypasses(client, primary);
  });

  // The pool opens connections and starts timers in `connect` and `release`. They must not keep the
  // request's context, or a connection's events would run as that user for as long as it lives.
  const connect = pool.connect.bind(pool);
  pool.connect = (callback) => {
    const bypassError = findBypassError(primary);
    if (bypassError) {
      if (!callback) return Promise.reject(bypassError);
      // pg passes a `release` function even with an error, and callers rely on that.
      process.nextTick(callback, bypassError, undefined, () => {});
      return undefined;
    }
    if (callback) {
      return detach(() =>
        connect((error, client, release) => {
          if (client) detachRelease(client);
          callback(error, client, client?.release ?? release);
        }),
      );
    }
    const intercept = takeInterceptor(pool);
    return detach(() => connect()!).then((client) => {
      detachRelease(client);
      return intercept ? intercept(client) : client;
    });
  };
}

export function borrowFrom(pool: PgPool): Promise<Loan<PgConnection>> {
  return pool.connect()!.then(loanOf);
}

/**
 * For an ORM that borrows its connection from the pool by itself. The first one that `transact`
 * asks for becomes the level's connection, and the ORM gets the result of `wrap` in its place.
 */
export function interceptConnection(
  level: NestingLevel,
  pool: PgPool,
  wrap: (connection: PgConnection) => PgClient,
  transact: () => PromiseLike<unknown>,
): Promise<unknown> {
  function intercept(client: PgClient): PgClient {
    const loan = loanOf(client);
    level.connection = loan.connection;
    const release = (): void => void giveBack(loan);
    client.release = release;
    return wrap(loan.connection);
  }
  // A call object of its own, so that nothing that an earlier attempt started is intercepted.
  const { database, settings, scope } = level.call;
  const driverCall: InterceptingCall = { database, settings, scope, pool, intercept };
  return startInFrame(currentAnyScope(), database, { driverCall }, transact);
}

/** The guard alone decides whether the pool discards the connection, whatever an ORM asks for. */
function loanOf(client: PgClient): Loan<PgConnection> {
  const connection = new PgConnection(client);
  const { release } = client;
  return { connection, release: () => release(connection.isDestroyed) };
}

/** Code inside `run` may hold a client from before it, for example as a `perRequest` value. */
function refuseBypasses(client: PgClient, pool: object): void {
  // A test or a tracing library may patch the prototype's method later.
  const original = Object.hasOwn(client, 'query')
    ? { query: client.query }
    : (Object.getPrototypeOf(client) as PgClient);
  client[IS_GUARDED] = false;
  client.query = function (this: PgClient, ...args) {
    const error = client[IS_GUARDED] ? undefined : findBypassError(pool);
    if (!error) return original.query.apply(this, args);
    const [statement] = args;
    const { text = '', callback }: Config =
      typeof statement === 'string' ? { text: statement } : statement;
    // Let the client end a transaction of its own, or it would take that back to the pool.
    if (COMMIT.test(text.trim()) || ROLLBACK.test(text.trim())) {
      return original.query.apply(this, args);
    }

    const done = args.find((arg) => typeof arg === 'function') as Config['callback'];
    if (isSubmittable(statement)) {
      statement.callback ??= done;
      process.nextTick(() => statement.handleError(error, client.connection));
      return statement;
    }
    if (!done && !callback) return Promise.reject(error);
    return process.nextTick((done ?? callback)!, error);
  };
}

function takeInterceptor(pool: PgPool): Interceptor | undefined {
  const call: InterceptingCall | undefined = currentDriverCall();
  if (call?.pool !== pool) return undefined;
  call.pool = undefined;
  return call.intercept;
}

function detachRelease(client: PgClient): void {
  // The pool sets a new `release` each time that it hands the client out.
  const { release } = client;
  const releaseDetached = (error?: unknown): void =>
    startUpContext.runInAsyncScope(release, client, error);
  client.release = releaseDetached;
}

/** The statements of the client still reject with the error. */
function ignoreError(): void {}
