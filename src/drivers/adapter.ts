// Turns an adapter into the options for `transactional`. It runs the ORM's own transaction, and
// checks the ORM's result against what happened on the connection.
import { currentAnyScope } from '../context/storage';
import { reportOrPrint, rolledBackError } from '../transaction/errors';
import {
  currentDriverCall,
  type DriverCall,
  findFrame,
  HANDLE_TRAITS,
  type HandleTraits,
} from '../transaction/frames';
import type { TransactionalOptions } from '../transaction/types';
import { giveBack, type Loan } from './guards/connection';
import { runInSqlSavepoint } from './guards/nested';
import { NestingLevel, type Work } from './guards/nesting-level';
import { warnIfEscaping, watchCallback } from './guards/warnings';
import { canJoin, keepOwnOptions, parseOptions, type RunOptions } from './options';
import { explainRefusal, retryAfterConflicts } from './retry';

/** What differs between ORMs. `Orm` is the type of the root and of a transaction's handle. */
export interface Adapter<Orm, OwnLoan extends Loan = Loan> {
  /** The options that the ORM gets unchanged, if `parseOptions` does not know their name or value. */
  readonly ownOptions: string[];
  /** Makes `typeof db` give `'object'`. By default, `db` is a function, as a Knex instance is. */
  readonly isObject?: true;
  /** Checks and prepares the instance. It returns its pool, or an object that stands for that. */
  prepare(root: Orm): object;
  /** Borrows a connection. If the ORM insists on doing so itself, see `interceptConnection`. */
  connect?(root: Orm): Promise<OwnLoan> | undefined;
  /** Runs the ORM's transaction on the level's connection, with `level.run` as its callback. */
  transact(root: Orm, transaction: Transaction<Orm, OwnLoan>): PromiseLike<unknown>;
  /** Runs a savepoint around `level.run`. The default uses plain SQL and the parent's handle. */
  savepoint?(level: NestingLevel<OwnLoan['connection']>, work: Work<Orm>): PromiseLike<unknown>;
  /** The isolation level of a transaction that asks for none, if it is not `read committed`. */
  defaultIsolation?(root: Orm): string | undefined;
  /** Replaces `root.transaction()`, if that takes no callback. `watch` has to wrap the callback. */
  watchTransaction?(root: Orm, watch: <T>(callback: T) => T): unknown;
}

export interface Transaction<Orm, OwnLoan extends Loan = Loan> {
  readonly level: NestingLevel<OwnLoan['connection']>;
  readonly work: Work<Orm>;
  readonly options: RunOptions;
  /** The result of the adapter's `connect`. */
  readonly loan: OwnLoan;
}

/**
 * `Own` has an adapter's own options, and `Level` has its ORM's spelling of the isolation levels.
 * The condition hides this type's name, which a user's declaration files could not import.
 */
export type Driver<Handle, Own, Level = never> = [Handle] extends [unknown]
  ? TransactionalOptions<
      Handle,
      Handle,
      Own & {
        isolationLevel?:
          'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable' | Level;
        readOnly?: boolean;
        /** How often to call `work` again after a serialization failure or a deadlock. */
        retries?: number;
      }
    > & { savepoint: object }
  : never;

/** `begin` works on any root of the ORM, because users replace `root` to choose a database. */
export function createDriver<Orm, OwnLoan extends Loan, Result>(
  adapter: Adapter<Orm, OwnLoan>,
  root: () => unknown,
): Result {
  const traits: HandleTraits = {
    isObject: adapter.isObject ?? false,
    readMember: (database, owner, name) => readMember(adapter, database, owner as Orm, name),
  };
  return {
    root,
    begin: (root: Orm, work: Work<Orm>, options: unknown) => begin(adapter, root, work, options),
    savepoint: (tx: Orm, work: Work<Orm>) => savepoint(adapter, tx, work),
    [HANDLE_TRAITS]: traits,
  } as Result;
}

function begin<Orm>(adapter: Adapter<Orm>, root: Orm, work: Work<Orm>, userOptions: unknown) {
  const options = parseOptions(userOptions);
  const transactOnce = (): Promise<void> => transact(adapter, root, work, options);
  return options.retries ? retryAfterConflicts(options.retries, transactOnce) : transactOnce();
}

async function transact<Orm>(
  adapter: Adapter<Orm>,
  root: Orm,
  work: Work<Orm>,
  options: RunOptions,
): Promise<void> {
  const source = adapter.prepare(root);
  const call = requireDriverCall();
  keepOwnOptions(call.database, options, adapter.ownOptions);
  warnIfEscaping(findFrame(call.scope, call.database), source);
  call.settings.canJoin = canJoin;
  const level = new NestingLevel(call, source, {
    isolationLevel: options.isolationLevel ?? adapter.defaultIsolation?.(root) ?? 'read committed',
    accessMode: options.accessMode,
  });

  const connecting = adapter.connect?.(root);
  const loan = connecting && (await connecting);
  call.level = level;
  try {
    if (loan) level.connection = loan.connection;
    await adapter.transact(root, { level, work, options, loan: loan! });
  } catch (error) {
    if (level.status === 'failed') explainRefusal(error, level.connection.refusalCause);
    if (level.status !== 'succeeded') throw error;
    if (!level.connection.hasCommitted) throw level.connection.createFailure?.() ?? error;
    // A hook or a logger has failed after the commit, and the writes are there to stay.
    reportOrPrint(currentAnyScope(), error);
  } finally {
    call.level = undefined;
    const releasing = loan && giveBack(loan);
    if (releasing) await releasing;
  }
  // If a savepoint is still open, TypeORM releases it in place of the commit, and reports success.
  if (!level.connection.hasCommitted) throw rolledBackError('unawaited');
}

async function savepoint<Orm>(adapter: Adapter<Orm>, tx: Orm, work: Work<Orm>): Promise<void> {
  const call = requireDriverCall();
  const { level } = call;
  if (!level?.parent) {
    throw new TypeError(
      "An adapter's savepoint option works only with that adapter's begin option.",
    );
  }
  try {
    if (call.runSavepoint) await call.runSavepoint(level, work as Work<unknown>);
    else await (adapter.savepoint?.(level, work) ?? runInSqlSavepoint(level, work, tx));
  } catch (error) {
    // A wrapper of this function may swallow the error, and try again.
    level.noteRollback(error);
    throw error;
  }
}

/**
 * Returns `root[name]`. With no `run` around it, `db.transaction(work)` is the ORM's own
 * transaction, which `db` does not join. So that method is wrapped, to warn if `work` uses `db`.
 */
function readMember<Orm>(adapter: Adapter<Orm>, database: object, root: Orm, name: PropertyKey) {
  const member = (root as Record<PropertyKey, unknown>)[name];
  // A Prisma model can have such a name too.
  if ((name !== 'transaction' && name !== '$transaction') || typeof member !== 'function') {
    return member;
  }
  if (findFrame(currentAnyScope(), database)?.attempt) return member;
  let source: object;
  try {
    source = adapter.prepare(root);
  } catch {
    // Only `run` needs a root that the adapter supports.
    return member;
  }
  const watch = <T>(argument: T): T =>
    typeof argument === 'function'
      ? (watchCallback(database, source, argument as never) as T)
      : argument;
  return new Proxy(member, {
    apply: (_, self, args): unknown =>
      adapter.watchTransaction?.(root, watch) ?? Reflect.apply(member, self, args.map(watch)),
  });
}

function requireDriverCall(): DriverCall {
  const call = currentDriverCall();
  if (call) return call;
  throw new TypeError(
    "An adapter's begin and savepoint must be called by transactional(), and not inside detach().",
  );
}
