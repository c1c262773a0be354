import { deriveScope } from '../context/scope';
import { currentAnyScope, runInScope } from '../context/storage';
import { shared } from '../shared';
import { type Adapter, createDriver, type Driver } from './adapter';
import { findBypassError } from './guards/bypass';
import { expectSupported, hasMethods } from './guards/errors';
import { enterRun, enterSavepoint } from './guards/nested';
import type { NestingLevel, Work } from './guards/nesting-level';
import { override } from './guards/override';
import type { PgConnection } from './guards/pg-connection';
import { interceptConnection, isPgPool, type PgPool, preparePool } from './guards/pg-pool';

/** The members whose names start with `_` are internal. */
interface Prisma {
  $transaction: (callback: Work<Prisma>, options?: unknown) => Promise<unknown>;
  _clientVersion: string;
  _engineConfig: {
    adapter?: { adapterName: string; externalPool: unknown };
    transactionOptions: { isolationLevel?: string; maxWait: number; timeout: number };
  };
  /** A client shares this with its extensions and its transactions. */
  _requestHandler: RequestHandler;
  _createPrismaPromise: (send: (transaction: Transaction) => unknown) => PromiseLike<unknown>;
}

/** Prisma passes this object along with each operation of a transaction. */
interface Transaction {
  kind: string;
  /** We add this to the transactions of `run`. */
  [GUARD]?: { level: NestingLevel; transaction: Transaction };
}

interface Operation extends PromiseLike<unknown> {
  /** Internal. It sends the operation as a part of `transaction`. */
  requestTransaction?: (transaction: Transaction) => PromiseLike<unknown>;
}

interface RequestHandler {
  request: (operation: { transaction?: Transaction }) => Promise<unknown>;
}

const GUARD = Symbol.for('koa-ambient:guard');
const guardedHandlers = shared('guardedHandlers', () => new WeakSet<RequestHandler>());

/**
 * Returns the options for `transactional` on a Prisma client, with or without extensions. `pool` is
 * the pg pool that you gave to `PrismaPg`.
 *
 * @throws A `TypeError` for any other driver adapter, or for a version that is not supported.
 * @example
 * const pool = new pg.Pool({ connectionTimeoutMillis: 10_000 });
 * const prisma = new PrismaClient({ adapter: new PrismaPg(pool) });
 * export const database = transactional(prismaDriver(prisma, pool));
 * export const db = database.handle;
 */
export function prismaDriver<Client extends { $transaction: unknown }>(
  prisma: Client,
  pool: { query: unknown; idleCount: number },
): Driver<
  Client,
  { maxWait?: number; timeout?: number },
  'ReadUncommitted' | 'ReadCommitted' | 'RepeatableRead' | 'Serializable'
> {
  const client = prisma as unknown as Prisma;
  prepare(client);
  expectPrisma(Object.is(poolOf(client), pool));
  return createDriver(adapter, () => prisma);
}

const adapter: Adapter<Prisma> = {
  prepare,
  transact(root, { level, work, options: { isolationLevel, accessMode, own } }) {
    async function run(tx: Prisma): Promise<void> {
      const transaction = (await tx._createPrismaPromise((own) => own)) as Transaction;
      transaction[GUARD] = { level, transaction };
      if (accessMode) await level.connection.sendChecked(`set transaction ${accessMode}`);
      await level.run(work, joinTransactions(tx, transaction, level));
    }
    const settings = { isolationLevel: isolationLevel && toPascalCase(isolationLevel), ...own };
    // After its timeout, Prisma rolls back, and still sends the rest of a running operation. The
    // guarded client refuses those statements.
    const wrap = (connection: PgConnection) => connection.clientFor();
    return interceptConnection(level, poolOf(root), wrap, () => root.$transaction(run, settings));
  },
  defaultIsolation: (root) => root._engineConfig.transactionOptions.isolationLevel,
  ownOptions({ _engineConfig }) {
    const { maxWait, timeout } = _engineConfig.transactionOptions;
    return { maxWait, timeout };
  },
  rootMember(root, name, database): Prisma['$transaction'] | undefined {
    if (name !== '$transaction') return undefined;
    // A batch has no code inside it that could use `db`.
    return (input, options) =>
      Array.isArray(input)
        ? root.$transaction(input, options)
        : enterRun<Prisma>(database)(input, options);
  },
};

function toPascalCase(words: string): string {
  return words.replace(/(?:^| )(\w)/g, (_, letter: string) => letter.toUpperCase());
}

/** Prisma would run a batch, `$transaction([...])`, in a separate transaction, even on `tx`. */
function joinTransactions(tx: Prisma, transaction: Transaction, level: NestingLevel): Prisma {
  async function runBatch(operations: Operation[], options: unknown): Promise<unknown> {
    // This throws if the caller is not in the transaction.
    level.callersAttempt();
    // Each operation gets our transaction, or one that was built outside `run` would go to the
    // pool. Prisma caches an operation's result under its own `kind`, so a retry would get a result
    // that has been rolled back. `guardOperations` restores the `kind` before the operation is
    // sent.
    const batch = { ...transaction, kind: 'batch in run' };
    return level.call.database.run(async () => {
      const results = [];
      for (const each of operations) results.push(await (each.requestTransaction?.(batch) ?? each));
      return results;
    }, options);
  }
  return override(tx, {
    $transaction: (input: Work<Prisma> | Operation[], options?: unknown) =>
      Array.isArray(input)
        ? runBatch(input, options)
        : enterSavepoint<Prisma>(level)(input, options),
  });
}

function poolOf(prisma: Prisma): PgPool {
  return prisma._engineConfig.adapter!.externalPool as PgPool;
}

function prepare(prisma: Prisma | undefined): PgPool {
  const driverAdapter = prisma?._engineConfig?.adapter;
  const pool = driverAdapter?.externalPool;
  expectPrisma(
    prisma &&
      parseInt(prisma._clientVersion) === 7 &&
      hasMethods(prisma, '$transaction', '_createPrismaPromise') &&
      hasMethods(prisma._requestHandler, 'request') &&
      driverAdapter?.adapterName === '@prisma/adapter-pg' &&
      isPgPool(pool),
  );
  preparePool(pool);
  guardOperations(prisma._requestHandler, pool);
  return pool;
}

/**
 * Prisma collects the operations of all requests, and sends them in the async context of the first
 * caller. This is the last place where an operation still has the context of its own caller.
 */
function guardOperations(handler: RequestHandler, pool: PgPool): void {
  if (guardedHandlers.has(handler)) return;
  guardedHandlers.add(handler);
  const send = handler.request.bind(handler);
  // The pool must not refuse other callers' operations because this caller is in a transaction.
  const request: RequestHandler['request'] = (operation) =>
    runInScope(deriveScope(currentAnyScope(), { transaction: undefined }), () => send(operation));

  handler.request = async (operation) => {
    const guard = operation.transaction?.[GUARD];
    if (!guard) {
      const bypassError = findBypassError(pool);
      if (bypassError) throw bypassError;
      return request(operation);
    }
    const { level, transaction } = guard;
    level.admitStatement();
    // An upsert or a nested write sends several statements, which a savepoint must not separate.
    const result = request({ ...operation, transaction });
    level.connection.track(result);
    return result;
  };
}

function expectPrisma(isSupported: unknown): asserts isSupported {
  expectSupported(
    isSupported,
    'prismaDriver',
    'a client of Prisma 7 with adapter: new PrismaPg(pool), followed by that same Pool of pg',
  );
}
