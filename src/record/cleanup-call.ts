import type { ValueEntry } from './value-entry';

/** One call of an `onEnd` callback or of a `dispose` function. */
export class CleanupCall {
  running = true;
  readonly finished: Promise<void>;
  /** The values that were created during the call. They are disposed of when it has finished. */
  readonly createdValues: ValueEntry[] = [];
  private resolveFinished!: () => void;

  constructor(
    /** A `dispose` function may not, because two of them could create each other's value forever. */
    readonly mayCreateValues: boolean,
  ) {
    this.finished = new Promise((resolve) => {
      this.resolveFinished = resolve;
    });
  }

  finish(): void {
    this.running = false;
    this.resolveFinished();
  }
}
