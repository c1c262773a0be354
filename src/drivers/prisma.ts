import { type Adapter, createDriver, type Driver } from './adapter';
import { warnIfBypassing } from './guards/bypass-warning';
import { expectSupported, hasMethods } from './guards/errors';
import { callersAttempt, runNested } from './guards/nested';
import type { NestingLevel, Work } from './guards/nesting-level';
import { override } from './guards/override';
import type { PgConnection } from './guards/pg-connection';
import {
  disableWarning,
  interceptConnection,
  isPgPool,
  type PgPool,
  preparePool,
} from './guards/pg-pool';

/** The members whose names start with `_` are internal. */
interface Prisma {
  $transaction: (callback: Work<Prisma>, options?: unknown) => Promise<unknown>;
  _clientVersion: string;
  _engineConfig: { adapter?: { adapterName: string; externalPool: unknown } };
  /** A client shares this with its extensions and its transactions. */
  _requestHandler: RequestHandler;
  _createPrismaPromise: (send: (transaction: { id: string }) => string) => PromiseLike<string>;
}

interface RequestHandler {
  request: (operation: { transaction?: { id: string } }) => Promise<unknown>;
}

const guardedHandlers = new WeakSet<RequestHandler>();
/** The open transactions, by Prisma's ID for them. */
const transactions = new Map<string | undefined, NestingLevel>();

/**
 * Returns the options for `transactional` on a Prisma client, with or without extensions. `pool` is
 * the pg pool that you gave to `PrismaPg`.
 *
 * @throws A `TypeError` for any other driver adapter, or for a version that is not supported.
 * @example
 * const pool = new Pool({ connectionTimeoutMillis: 10_000 });
 * const prisma = new PrismaClient({ adapter: new PrismaPg(pool) });
 * export const database = transactional(prismaDriver(prisma, pool));
 * export const db = database.handle;
 */
export function prismaDriver<Client extends { $transaction: unknown }>(
  prisma: Client,
  pool: { query: unknown; idleCount: number },
): Driver<
  Client,
  {
    isolationLevel?: 'ReadUncommitted' | 'ReadCommitted' | 'RepeatableRead' | 'Serializable';
    maxWait?: number;
    timeout?: number;
  }
> {
  const client = prisma as unknown as Prisma;
  prepare(client);
  expectPrisma(Object.is(poolOf(client), pool));
  return createDriver(adapter, () => prisma);
}

const adapter: Adapter<Prisma> = {
  prepare,
  transact(root, { level, work, options }) {
    async function run(tx: Prisma): Promise<void> {
      const id = await tx._createPrismaPromise((transaction) => transaction.id);
      transactions.set(id, level);
      try {
        await level.run(work, joinTransactions(tx, level));
      } finally {
        transactions.delete(id);
      }
    }
    // After its timeout, Prisma rolls back, and still sends the rest of a running operation. The
    // guarded client refuses those statements.
    const wrap = (connection: PgConnection) => connection.clientFor();
    return interceptConnection(level, poolOf(root), wrap, () => root.$transaction(run, options));
  },
};

/** Prisma would run a batch, `$transaction([...])`, in a separate transaction, even on `tx`. */
function joinTransactions(tx: Prisma, level: NestingLevel): Prisma {
  async function runBatch(operations: PromiseLike<unknown>[], options: unknown): Promise<unknown> {
    callersAttempt(level);
    return level.call.database.run(async () => {
      const results = [];
      for (const operation of operations) results.push(await operation);
      return results;
    }, options);
  }
  return override(tx, {
    $transaction: (input: Work<Prisma> | PromiseLike<unknown>[], options?: unknown) =>
      Array.isArray(input) ? runBatch(input, options) : runNested(level, input),
  });
}

function poolOf(prisma: Prisma): PgPool {
  return prisma._engineConfig.adapter!.externalPool as PgPool;
}

function prepare(prisma: Prisma | undefined): RequestHandler {
  const driverAdapter = prisma?._engineConfig?.adapter;
  const pool = driverAdapter?.externalPool;
  expectPrisma(
    prisma &&
      parseInt(prisma._clientVersion) >= 7 &&
      hasMethods(prisma, '$transaction', '_createPrismaPromise') &&
      hasMethods(prisma._requestHandler, 'request') &&
      driverAdapter?.adapterName === '@prisma/adapter-pg' &&
      isPgPool(pool),
  );
  preparePool(pool);
  disableWarning(pool);
  guardOperations(prisma._requestHandler);
  return prisma._requestHandler;
}

/**
 * Prisma collects the operations of all requests, and sends them in the async context of the first
 * caller. This is the last place where an operation still has the context of its own caller.
 */
function guardOperations(handler: RequestHandler): void {
  if (guardedHandlers.has(handler)) return;
  guardedHandlers.add(handler);
  const request = handler.request.bind(handler);
  handler.request = async (operation) => {
    const level = transactions.get(operation.transaction?.id);
    if (!level) {
      warnIfBypassing(handler);
      return request(operation);
    }
    level.checkCaller();
    // An upsert or a nested write sends several statements, which a savepoint must not separate.
    const result = request(operation);
    level.connection.track(result);
    return result;
  };
}

function expectPrisma(isSupported: unknown): asserts isSupported {
  expectSupported(
    isSupported,
    'prismaDriver',
    'a client of Prisma 7 or later with adapter: new PrismaPg(pool), followed by that same Pool of pg',
  );
}
