// Turns an adapter into the options for `transactional`. It runs the ORM's own transaction, and
// checks the ORM's result against what happened on the connection.
import { currentScope } from '../context/storage';
import { reportError } from '../lifetime/report-error';
import type { DriverCall } from '../transaction/driver-call';
import { currentDriverCall } from '../transaction/frames';
import type { TransactionalOptions } from '../transaction/types';
import { rollbackError } from './guards/errors';
import { giveBack, type Loan } from './guards/loan';
import { NestingLevel, setTransaction, transactionOf, type Work } from './guards/nesting-level';
import { runInSqlSavepoint } from './guards/savepoint';

/** What differs between ORMs. `Orm` is the type of the root and of a transaction's handle. */
export interface Adapter<Orm, OwnLoan extends Loan = Loan> {
  /** Checks and prepares the instance. It returns its pool, or an object that stands for that. */
  prepare(root: Orm): object;
  /** Borrows a connection. If the ORM insists on doing so itself, see `interceptConnection`. */
  connect?(root: Orm): Promise<OwnLoan> | undefined;
  /** Runs the ORM's transaction on the level's connection, with `level.run` as its callback. */
  transact(root: Orm, transaction: Transaction<Orm, OwnLoan>): PromiseLike<unknown>;
  /** Runs a savepoint around `level.run`. The default uses plain SQL and the parent's handle. */
  savepoint?(level: NestingLevel<OwnLoan['connection']>, work: Work<Orm>): PromiseLike<unknown>;
}

export interface Transaction<Orm, OwnLoan extends Loan = Loan> {
  readonly level: NestingLevel<OwnLoan['connection']>;
  readonly work: Work<Orm>;
  readonly options: Record<string, unknown> | undefined;
  /** The result of the adapter's `connect`. */
  readonly loan: OwnLoan;
}

/** The condition hides this type's name, which a user's declaration files could not import. */
export type Driver<Handle, Options> = [Handle] extends [unknown]
  ? TransactionalOptions<Handle, Handle, Options> & { savepoint: object }
  : never;

/** `begin` works on any root of the ORM, because users replace `root` to choose a database. */
export function createDriver<Orm, OwnLoan extends Loan, Handle, Options>(
  adapter: Adapter<Orm, OwnLoan>,
  root: () => unknown,
): Driver<Handle, Options> {
  async function begin(root: Orm, work: Work<Orm>, options: never): Promise<void> {
    const source = adapter.prepare(root);
    const level = new NestingLevel<OwnLoan['connection']>(requireDriverCall(), source);
    setTransaction(level);
    const loan = await adapter.connect?.(root);
    try {
      if (loan) level.connection = loan.connection;
      await adapter.transact(root, { level, work, options, loan: loan! });
    } catch (error) {
      if (level.status !== 'succeeded') throw error;
      if (!level.connection.hasCommitted) throw level.connection.createFailure?.() ?? error;
      // A hook or a logger has failed after the commit, and the writes are there to stay.
      reportError(currentScope()!, error);
    } finally {
      if (loan) await giveBack(loan);
    }
    // If a savepoint is still open, TypeORM releases it in place of the commit, and reports success.
    if (!level.connection.hasCommitted) throw rollbackError('nested');
  }

  function savepoint(tx: Orm, work: Work<Orm>): Promise<void> {
    const transaction = transactionOf(requireDriverCall().settings);
    if (!transaction) {
      throw new TypeError(
        "An adapter's savepoint option works only with that adapter's begin option.",
      );
    }
    return transaction.innermost.savepoint((level) =>
      adapter.savepoint ? adapter.savepoint(level, work) : runInSqlSavepoint(level, work, tx),
    );
  }

  return { root, begin, savepoint } as unknown as Driver<Handle, Options>;
}

function requireDriverCall(): DriverCall {
  const call = currentDriverCall();
  if (call) return call;
  throw new TypeError(
    "An adapter's begin and savepoint must be called by transactional(), from the same copy of " +
      'koa-ambient, and not inside detach().',
  );
}
