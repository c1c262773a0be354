// Decides who may send a statement on a transaction's connection. It is the same for every ORM.
import type { Attempt, TransactionSettings } from '../../transaction/attempt';
import type { DriverCall } from '../../transaction/driver-call';
import { busyError, endedError } from '../../transaction/errors';
import { currentDriverCall } from '../../transaction/frames';
import type { GuardedConnection } from './connection';

export type Work<Tx> = (tx: Tx) => Promise<unknown>;

/**
 * The key under which the settings of a `run` hold its current transaction. A retry replaces it. A
 * `WeakMap` entry for each transaction would be measurably slower.
 */
const TRANSACTION = Symbol('transaction');

type Settings = TransactionSettings & { [TRANSACTION]?: NestingLevel };

export function setTransaction(level: NestingLevel): void {
  (level.call.settings as Settings)[TRANSACTION] = level;
}

/** An attempt that another copy of the package has begun may have no `settings`. */
export function transactionOf(settings: Settings | undefined): NestingLevel | undefined {
  return settings?.[TRANSACTION];
}

/**
 * One level of nesting on a connection: the transaction itself, or one of its savepoints. The open
 * levels form a chain, in which only the transaction has no `parent`.
 */
export class NestingLevel<Connection extends GuardedConnection = GuardedConnection> {
  /** An adapter sets this before it calls `run`. */
  connection!: Connection;
  child: NestingLevel<Connection> | undefined;
  /** For an ORM's own nested transaction: the attempt of its parent, and its own. */
  attempts: { outer: Attempt; own: Attempt } | undefined;
  status: 'starting' | 'working' | 'succeeded' | 'failed' = 'starting';
  /** Whether a rollback of this savepoint would undo a statement of code that is not in it. */
  private hasOuterStatements = false;

  constructor(
    readonly call: DriverCall,
    /** The pool that the connection came from, or an object that stands for it. */
    readonly source: object,
    readonly parent?: NestingLevel<Connection>,
  ) {}

  get innermost(): NestingLevel<Connection> {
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
      await (parent ? connection.finishPending() : connection.finishPendingBeforeRollback());
      throw error;
    } finally {
      if (!parent && connection.phase === 'working') connection.phase = 'finishing';
    }
    // A statement that nobody has awaited may still fail, which has to prevent the commit.
    const pending = connection.finishPending();
    if (pending) await pending;
    if (parent) connection.expectReleasable();
  }

  /**
   * Call this before each statement on this level's handle. It throws if the statement must not be
   * sent, and returns whether it comes from `begin` or `savepoint`, not from the user's callback.
   */
  checkCaller(): boolean {
    const { database, settings } = this.call;
    if (currentDriverCall()?.settings === settings) return true;
    // By now, the connection may be in the transaction of another request.
    if (this.status !== 'working') throw endedError();
    // This throws in code that has outlived its savepoint, which would write to the outer level.
    const attempt = database.currentAttempt();
    if (!this.child || (attempt?.settings === settings && !attempt.openSavepoint)) return false;

    // The caller is outside the open savepoint, whose rollback would undo this statement too.
    if (attempt?.openSavepoint && !attempt.openSavepoint.allowsParent) throw busyError();
    for (let level: NestingLevel | undefined = this.child; level; level = level.child) {
      level.hasOuterStatements = true;
    }
    return false;
  }

  /** `create` has to create a savepoint, call the new level's `run`, and end the savepoint. */
  async savepoint(
    create: (level: NestingLevel<Connection>) => PromiseLike<unknown>,
  ): Promise<void> {
    const level = new NestingLevel(this.call, this.source, this);
    level.connection = this.connection;
    this.child = level;
    try {
      await this.connection.finishPending();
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
