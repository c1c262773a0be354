// A dependency may install another copy of this package, of any version. The copies read and write
// each other's objects, under the names in this file. These names can never change.
//
// Some of them are also the names in our own classes. The other files of this folder translate the
// rest, in both directions.
import type { AsyncResource } from 'node:async_hooks';
import type { Duplex, Readable } from 'node:stream';
import type { Context } from 'koa';

type Task = () => Promise<void>;

/** What the storage holds. */
export interface SharedScope {
  /** The request's record. */
  readonly life: SharedRecord;
  readonly branch?: SharedBranch;
  /** The value whose factory is running. */
  readonly creation?: SharedValue;
  /**
   * In a transaction, this is its frame. Otherwise it is the clean-up call, if any. They share one
   * field because the `withState` of versions 0.1 and 0.2 copies only the fields that it knows.
   */
  readonly cleaningUp?: SharedFrame | SharedFrame['step'];
  /** Version 0.4 calls this before it throws one of its errors. */
  readonly onLibraryError?: () => void;
}

export interface SharedFrame {
  /** The database. */
  readonly owner: object;
  /** The attempt. */
  readonly part: unknown;
  readonly outer: SharedFrame | undefined;
  readonly branch: SharedBranch | undefined;
  /** The clean-up call. Version 0.1 has no object for it, and stores `true`. */
  readonly step: SharedCleanupCall | true | undefined;
}

export interface SharedBranch {
  state: Record<PropertyKey, unknown>;
  pushes?: SharedPush[];
}

export interface SharedPush {
  readonly state: Record<PropertyKey, unknown>;
  readonly key: PropertyKey;
  readonly value: unknown;
  /** The property that the push has overwritten. */
  covered: PropertyDescriptor | undefined;
}

export interface SharedRecord {
  readonly life: SharedRecord;
  readonly ctx: Context;
  readonly startedAt: number;
  /** Version 0.1 has no tracker. */
  end?: SharedTracker;
  /** Each copy reads only the entries that it has added. */
  values?: Map<object, unknown>;
  trunk?: SharedBranch;
  /** Since version 0.4. */
  arrivalContext?: AsyncResource;
}

export interface SharedTracker {
  readonly outcome: { error: unknown; aborted: boolean };
  readonly signal: AbortSignal;
  readonly busy: boolean;
  /** Since version 0.3. */
  readonly timeoutError: Error | undefined;
  isOver(): boolean;
  middlewareFailed(error: unknown): void;
  /** Version 0.2 ignores the argument. */
  hold(rollBack?: Task): () => void;
  track(work: Promise<void>): void;
  addHook(task: Task): void;
  finished(): Promise<void>;
}

export interface SharedValue {
  value: unknown;
  status: 'pending' | 'made' | 'failed' | 'disposed';
  readonly users: Set<SharedValue>;
  borrowers?: Pick<SharedCleanupCall, 'running' | 'finished'>[];
  /** Whether a clean-up call created the value. */
  readonly late?: boolean;
  dispose?: Task;
  disposal?: Promise<void>;
  released?: boolean;
}

export interface SharedCleanupCall {
  readonly kind: 'hook' | 'dispose';
  readonly running: boolean;
  readonly finished: Promise<void>;
  readonly made: { push(value: SharedValue): unknown };
}

export interface SharedExchange {
  readonly life: SharedRecord;
  readonly channel: Duplex | undefined;
  addBody(body: Readable): void;
  pipeFrom(source: Readable): void;
  deliver(): void;
  close(): void;
}

/** What is stored on `req` and `res`. Its other members are private to the copy that created it. */
export interface SharedPatch {
  exchange: object;
}

export interface SharedCounter {
  readonly count: number;
  readonly listeners: Set<() => void>;
  add(change: number): void;
}

export interface SharedCounters {
  readonly process: SharedCounter;
  readonly apps: WeakMap<object, SharedCounter>;
}

export interface SharedSettings {
  readonly trust: SharedTrust | undefined;
  /** This and `hostHeader` exist since version 0.2. */
  readonly protocolHeader: string | false | undefined;
  readonly hostHeader: string | false | undefined;
  readonly preferredEncodings: readonly string[] | undefined;
  readonly vary: boolean;
  readonly cache: boolean;
  /** Since version 0.3. */
  readonly endTimeout: number | undefined;
  readonly idHeaders: readonly string[];
  readonly idResponseHeader: string | undefined;
  readonly generateId: (ctx: Context) => string;
}

export interface SharedTrust {
  (address: string, hop: number, unix: boolean): boolean;
  readonly fixed?: boolean;
}

export interface SharedPeer {
  readonly address: string;
  readonly unix: boolean;
  readonly encrypted: boolean;
  isTrustedBy(trust: SharedTrust): boolean;
  walk(header: string, format: SharedFormat, trust: SharedTrust, limit: number): readonly string[];
}

export interface SharedFormat {
  commaBefore(header: string, end: number): number;
  node(entry: string): string;
  address(node: string): string;
}
