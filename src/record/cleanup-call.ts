import type { ValueEntry } from './value-entry';

/**
 * One call of a function that may use `perRequest` values after the request has ended: an `onEnd`
 * callback, a `dispose` function or a listener for `error` on the app or for `close` on `req`.
 */
export class CleanupCall {
  running = true;
  readonly finished: Promise<void>;
  /** The values that were created during the call. They are disposed of when it has finished. */
  readonly createdValues: ValueEntry[] = [];
  /** A `dispose` function may not, because two of them could create each other's value forever. */
  readonly mayCreateValues: boolean;
  /** How many `error` listeners have led to this call, including the call itself. */
  readonly errorDepth: number;
  private resolveFinished!: () => void;

  /** `cause` is the call, if any, whose code has led to this one. */
  constructor(kind: 'onEnd' | 'dispose' | 'error' | 'close', cause?: CleanupCall) {
    this.mayCreateValues = kind !== 'dispose';
    this.errorDepth = (cause?.errorDepth ?? 0) + (kind === 'error' ? 1 : 0);
    this.finished = new Promise((resolve) => {
      this.resolveFinished = resolve;
    });
  }

  finish(): void {
    this.running = false;
    this.resolveFinished();
  }
}
