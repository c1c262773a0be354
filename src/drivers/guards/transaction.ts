// Runs an ORM's transaction, and checks the ORM's result against what happened on the connection.
import { currentScope } from '../../context/storage';
import { reportError } from '../../lifetime/report-error';
import type { TransactionSettings } from '../../transaction/attempt';
import type { DriverCall } from '../../transaction/driver-call';
import { currentDriverCall } from '../../transaction/frames';
import type { GuardedConnection } from './connection';
import { rollbackError } from './errors';
import { NestingLevel } from './nesting-level';

/**
 * The key under which the settings of a `run` hold its current transaction. A retry replaces it. A
 * `WeakMap` entry for each transaction would be measurably slower.
 */
const TRANSACTION = Symbol('transaction');

type Settings = TransactionSettings & { [TRANSACTION]?: NestingLevel };

/**
 * The body of an adapter's `begin`. `transact` has to run the ORM's transaction on a guarded
 * connection, with the level's `run` as its callback. Only that connection decides the result.
 */
export async function runGuarded<Connection extends GuardedConnection>(
  source: object,
  transact: (level: NestingLevel<Connection>) => PromiseLike<unknown>,
): Promise<void> {
  const level = new NestingLevel<Connection>(requireDriverCall(), source);
  const settings: Settings = level.call.settings;
  settings[TRANSACTION] = level;
  try {
    await transact(level);
  } catch (error) {
    if (level.status !== 'succeeded') throw error;
    if (!level.connection.hasCommitted) throw level.connection.createFailure?.() ?? error;
    // A hook or a logger has failed after the commit, and the writes are there to stay.
    reportError(currentScope()!, error);
  }
  // If a savepoint is still open, TypeORM releases it in place of the commit, and reports success.
  if (!level.connection.hasCommitted) throw rollbackError('nested');
}

/** The level in which a call of an adapter's `savepoint` has to create its savepoint. */
export function innermostLevel<Connection extends GuardedConnection>(): NestingLevel<Connection> {
  const level = transactionOf(requireDriverCall().settings);
  if (level) return level.innermost as NestingLevel<Connection>;
  throw new TypeError("An adapter's savepoint option works only with that adapter's begin option.");
}

/** An attempt that another copy of the package has begun may have no `settings`. */
export function transactionOf(settings: Settings | undefined): NestingLevel | undefined {
  return settings?.[TRANSACTION];
}

function requireDriverCall(): DriverCall {
  const call = currentDriverCall();
  if (call) return call;
  throw new TypeError(
    "An adapter's begin and savepoint must be called by transactional(), from the same copy of " +
      'koa-ambient, and not inside detach().',
  );
}
