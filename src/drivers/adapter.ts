// Turns an adapter into the options for `transactional`. It runs the ORM's own transaction, and
// checks the ORM's result against what happened on the connection.
import { isDeepStrictEqual } from 'node:util';
import { currentAnyScope } from '../context/storage';
import { reportOrPrint, rolledBackError } from '../transaction/errors';
import {
  currentDriverCall,
  type Database,
  type DriverCall,
  findFrame,
  HANDLE_TRAITS,
  type HandleTraits,
} from '../transaction/frames';
import type { TransactionalOptions } from '../transaction/types';
import { giveBack, type Loan } from './guards/connection';
import { runInSqlSavepoint } from './guards/nested';
import { NestingLevel, type Work } from './guards/nesting-level';
import {
  canJoin,
  type OwnOptions,
  parseIsolationLevel,
  parseOptions,
  type RunOptions,
} from './options';
import { retryAfterConflicts } from './retry';

/** What differs between ORMs. `Orm` is the type of the root and of a transaction's handle. */
export interface Adapter<Orm, OwnLoan extends Loan = Loan> {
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
  /** The options that only this ORM has, each with its default. */
  ownOptions?(root: Orm): OwnOptions;
  /** What `db[name]` is outside `run`, if not `root[name]`. This makes `transaction` a `run`. */
  rootMember?(root: Orm, name: PropertyKey, database: Database): unknown;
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
  const call = requireDriverCall();
  const source = adapter.prepare(root);
  const ownDefaults = adapter.ownOptions?.(root);
  const options = parseOptions(userOptions, ownDefaults);
  // Equal options may include one that a wrapper of `begin` has removed.
  const canJoinThis = (nested: unknown, outer: unknown): boolean =>
    isDeepStrictEqual(nested, outer) || canJoin(parseOptions(nested, ownDefaults), options);
  call.settings.canJoin = canJoinThis;

  const { isolationLevel, accessMode, retries, own } = options;
  const withDefaults: RunOptions = {
    isolationLevel:
      isolationLevel ?? parseIsolationLevel(adapter.defaultIsolation?.(root)) ?? 'read committed',
    accessMode,
    retries,
    own: own ? { ...ownDefaults, ...own } : ownDefaults,
  };
  const transactOnce = (): Promise<void> =>
    transact(adapter, root, new NestingLevel(call, source, withDefaults), work, options);
  return retries ? retryAfterConflicts(call, retries, transactOnce) : transactOnce();
}

async function transact<Orm>(
  adapter: Adapter<Orm>,
  root: Orm,
  level: NestingLevel,
  work: Work<Orm>,
  options: RunOptions,
): Promise<void> {
  const { call } = level;
  call.hasConflict = false;
  const connecting = adapter.connect?.(root);
  const loan = connecting && (await connecting);
  call.level = level;
  try {
    if (loan) level.connection = loan.connection;
    await adapter.transact(root, { level, work, options, loan: loan! });
  } catch (error) {
    // There is no connection if the ORM could not get one.
    call.hasConflict = Boolean(level.connection?.conflict);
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

function readMember<Orm>(adapter: Adapter<Orm>, database: Database, owner: Orm, name: PropertyKey) {
  const isRoot = !findFrame(currentAnyScope(), database)?.attempt;
  const replacement = isRoot ? adapter.rootMember?.(owner, name, database) : undefined;
  return replacement ?? (owner as Record<PropertyKey, unknown>)[name];
}

function requireDriverCall(): DriverCall {
  const call = currentDriverCall();
  if (call) return call;
  throw new TypeError(
    "An adapter's begin and savepoint must be called by transactional(), and not inside detach().",
  );
}
