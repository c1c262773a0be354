// Decides who may send a statement on a transaction's connection. It is the same for every ORM.
import { currentScope } from '../../context/storage';
import { reportError } from '../../lifetime/report-error';
import type { Attempt, TransactionSettings } from '../../transaction/attempt';
import type { DriverCall } from '../../transaction/driver-call';
import { busyError, endedError } from '../../transaction/errors';
import { currentDriverCall } from '../../transaction/frames';
import type { GuardedConnection } from './connection';
import { rollbackError } from './errors';

export type Work<Tx> = (tx: Tx) => Promise<unknown>;

/** The transaction that each outermost `run` is in at the moment. A retry replaces it. */
const transactions = new WeakMap<TransactionSettings, Level>();

/** A transaction, or one of its savepoints. */
export class Level<Connection extends GuardedConnection = GuardedConnection> {
  /** An adapter sets this before it calls `run`. */
  connection!: Connection;
  child: Level<Connection> | undefined;
  /** For an ORM's own nested transaction: the attempt that opened it, and the one that it is. */
  attempts: { outer: Attempt; own: Attempt } | undefined;
  status: 'starting' | 'working' | 'succeeded' | 'failed' = 'starting';
  /** Whether a rollback of this savepoint would undo a statement of code that is not in it. */
  private hasOuterStatements = false;

  constructor(
    readonly call: DriverCall,
    /** Stands for the pool that the connection came from. */
    readonly source: object,
    readonly parent?: Level<Connection>,
  ) {}

  get innermost(): Level<Connection> {
    return this.child?.innermost ?? this;
  }

  /** Calls `work`. If it resolves, the caller commits the transaction or releases the savepoint. */
  async run<Tx>(work: Work<Tx>, tx: Tx): Promise<void> {
    const { connection, parent } = this;
    connection.expectOpen();
    this.status = 'working';
    if (!parent) connection.phase = 'working';
    try {
      await work(tx);
      this.status = 'succeeded';
    } catch (error) {
      this.status = 'failed';
      await (parent ? connection.settle() : connection.settleForRollback());
      throw error;
    } finally {
      if (!parent && connection.phase === 'working') connection.phase = 'finishing';
    }
    const settling = connection.settle();
    if (settling) await settling;
    if (parent) connection.expectReleasable();
  }

  /**
   * Call this before each statement on this level's handle. It throws if the statement must not be
   * sent, and returns whether it comes from `begin` or `savepoint` and not from the user's callback.
   */
  admit(): boolean {
    const { database, settings } = this.call;
    if (currentDriverCall()?.settings === settings) return true;
    // By now, the connection may be in the transaction of another request.
    if (this.status !== 'working') throw endedError();
    // Code that outlives its savepoint would otherwise write to the outer transaction.
    const attempt = database.currentAttempt();
    if (!this.child || (attempt?.settings === settings && !attempt.openSavepoint)) return false;

    if (attempt?.openSavepoint && !attempt.openSavepoint.allowsParent) throw busyError();
    for (let level: Level | undefined = this.child; level; level = level.child) {
      level.hasOuterStatements = true;
    }
    return false;
  }

  /** `create` has to create a savepoint, call the new level's `run`, and end the savepoint. */
  async savepoint(create: (level: Level<Connection>) => PromiseLike<unknown>): Promise<void> {
    const level = new Level(this.call, this.source, this);
    level.connection = this.connection;
    this.child = level;
    try {
      await this.connection.settle();
      await create(level);
    } catch (error) {
      if (level.hasOuterStatements) this.connection.forbidCommit('overlap', error);
      throw error;
    } finally {
      // Knex lets the callback end its savepoint, with `commit()` or `rollback()`.
      if (level.status === 'working') this.connection.forbidCommit('savepoint');
      this.child = undefined;
    }
  }
}

/**
 * The body of an adapter's `begin`. `transact` has to run the ORM's transaction on a guarded
 * connection, with the level's `run` as its callback. Only that connection decides the result.
 */
export async function runGuarded<Connection extends GuardedConnection>(
  source: object,
  transact: (level: Level<Connection>) => PromiseLike<unknown>,
): Promise<void> {
  const level = new Level<Connection>(requireDriverCall(), source);
  transactions.set(level.call.settings, level);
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

/** The `savepoint` option of an adapter whose savepoints use the transaction's own handle. */
export function savepoint<Tx>(tx: Tx, work: Work<Tx>): Promise<void> {
  return runInSqlSavepoint((level) => level.run(work, tx));
}

/** ORMs share savepoint names, or skip the rollback if the release fails, so we send our own. */
export function runInSqlSavepoint<Connection extends GuardedConnection>(
  run: (level: Level<Connection>) => Promise<void>,
): Promise<void> {
  return innermostLevel<Connection>().savepoint(async (level) => {
    const { connection } = level;
    const send = (command: string): Promise<unknown> => {
      const sql = `${command} koa_ambient`;
      return connection.execute(sql, () => connection.send(sql));
    };
    await send('savepoint');
    try {
      await run(level);
      await send('release savepoint');
    } catch (error) {
      try {
        await send('rollback to savepoint');
        await send('release savepoint');
      } catch (rollbackFailure) {
        connection.forbidCommit('savepoint', rollbackFailure);
      }
      throw error;
    }
  });
}

/** The level in which a call of an adapter's `savepoint` has to create its savepoint. */
export function innermostLevel<Connection extends GuardedConnection>(): Level<Connection> {
  const level = transactionOf(requireDriverCall().settings);
  if (level) return level.innermost as Level<Connection>;
  throw new TypeError("An adapter's savepoint option works only with that adapter's begin option.");
}

export function transactionOf(settings: TransactionSettings): Level | undefined {
  return transactions.get(settings);
}

function requireDriverCall(): DriverCall {
  const call = currentDriverCall();
  if (call) return call;
  throw new TypeError(
    "An adapter's begin and savepoint must be called by transactional(), from the same copy of " +
      'koa-ambient, and not inside detach().',
  );
}
