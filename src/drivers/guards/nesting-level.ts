// Decides who may send a statement on a transaction's connection. It is the same for every ORM.
import { currentAnyScope } from '../../context/storage';
import { nextTurn } from '../../next-turn';
import type { AfterCommitCallback } from '../../transaction/after-commit';
import type { Attempt } from '../../transaction/attempt';
import { endedError } from '../../transaction/errors';
import { currentDriverCall, type DriverCall, findFrame } from '../../transaction/frames';
import type { RunOptions } from '../options';
import type { GuardedConnection } from './connection';
import { openStreamError } from './errors';

export type Work<Tx> = (tx: Tx) => Promise<unknown>;

/**
 * One level of nesting on a connection: the transaction itself, or one of its savepoints. The open
 * levels form a chain, in which only the transaction has no `parent`. A level begins before the
 * user's callback (an `Attempt`) and ends after it, because the ORM sends statements at those times
 * too.
 */
export class NestingLevel<Connection extends GuardedConnection = GuardedConnection> {
  /** An adapter sets this before it calls `run`. */
  connection!: Connection;
  /** The attempt in this level, if the ORM's own `transaction` method has begun it. */
  ormAttempt: Attempt | undefined;
  /** The callbacks that an ORM's hooks have added, before or after the attempt. */
  readonly afterCommit: AfterCommitCallback[] = [];
  status: 'starting' | 'working' | 'succeeded' | 'failed' = 'starting';
  private child: NestingLevel | undefined;
  /** Whether a rollback of this savepoint would undo a statement of code that is not in it. */
  private hasOuterStatements = false;

  constructor(
    readonly call: DriverCall,
    /** The pool that the connection came from, or an object that stands for it. */
    readonly source: object,
    /** What the transaction runs with, including the defaults. */
    readonly options: RunOptions,
    readonly parent?: NestingLevel<Connection>,
  ) {}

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
    if (parent) return connection.expectReleasable();

    // So does a late statement, which an ORM needs a few microtasks to send. A turn of the event
    // loop is too slow for every commit. The callback of `db.transaction` may use only its `tx`.
    if (pending || connection.mayGetStatement || this.ormAttempt) await nextTurn();
    // The callback has caught the conflict, and would otherwise commit without that write.
    if (this.options.retries && connection.conflict) {
      connection.forbidCommit('conflict', connection.conflict);
    }
    if (connection.createFailure) throw connection.createFailure();
  }

  /** Call this before each statement on this level's handle. It throws to refuse the statement. */
  admitStatement(): void {
    const callersLevel = this.checkCaller();
    // The statement would wait for the stream, whose reader may be waiting for the statement.
    if (this.connection.isStreamOpen?.() && !this.isCalledByDriver()) throw openStreamError();
    callersLevel?.noteOuterStatement();
  }

  /** Whether the caller is the driver's `begin` or `savepoint`, and not the user's callback. */
  isCalledByDriver(): boolean {
    return currentDriverCall()?.settings === this.call.settings;
  }

  /** The attempt in which to nest a transaction that is started on this level's handle. */
  callersAttempt(): Attempt {
    const attempt = this.call.database.currentAttempt();
    if (this.findLevelOf(attempt)) return attempt!;
    this.expectWorking();
    // Knex can return a transaction to its caller, who stays outside its attempt. A child of that
    // transaction must not wait for its turn behind its own parent.
    if (this.ormAttempt) return this.ormAttempt;
    if (attempt?.settings === this.call.settings) return attempt;
    throw new TypeError(
      "A nested transaction was started on a transaction's handle by code that is not in that " +
        'transaction. Start it inside the callback of run().',
    );
  }

  /** Calls `run` with the level of a new savepoint, which `run` has to create and to end. */
  async savepoint<T>(run: (level: NestingLevel<Connection>) => Promise<T>): Promise<T> {
    const level = new NestingLevel(this.call, this.source, this.options, this);
    level.connection = this.connection;
    this.child = level;
    try {
      await this.connection.finishPending();
      return await run(level);
    } catch (error) {
      level.noteRollback(error);
      throw error;
    } finally {
      // Knex lets the callback end its savepoint, with `commit()` or `rollback()`.
      if (level.status === 'working') this.connection.forbidCommit('savepoint');
      this.child = undefined;
    }
  }

  /** Call this when this savepoint has been rolled back because of `error`. */
  noteRollback(error: unknown): void {
    if (this.hasOuterStatements) this.connection.forbidCommit('overlap', error);
  }

  /** Returns the level that the caller is in. It throws if the caller has outlived that level. */
  private checkCaller(): NestingLevel | undefined {
    const { database } = this.call;
    // The hooks that an ORM calls from `begin` or `savepoint` are not checked, because the ORM lets
    // them leave a statement unawaited.
    if (this.isCalledByDriver()) {
      return this.findLevelOf(findFrame(currentAnyScope(), database)?.attempt);
    }
    return this.findLevelOf(database.currentAttempt()) ?? this.expectWorking();
  }

  /** The rollback of an open savepoint would undo a statement of this level too. */
  private noteOuterStatement(): void {
    for (let level = this.child; level; level = level.child) level.hasOuterStatements = true;
  }

  /** The level of `attempt`, if that is this level or one of its savepoints. */
  private findLevelOf(attempt: Attempt | undefined): NestingLevel | undefined {
    const level = attempt?.level;
    for (let each = level; each; each = each.parent) {
      if (each === this) return level;
    }
    return undefined;
  }

  /** Once a level has ended, its connection may be in the transaction of another request. */
  private expectWorking(): this {
    if (this.status === 'working') return this;
    if (!this.parent) this.connection.noteLateStatement();
    throw endedError();
  }
}
