/** The longest delay that `setTimeout` supports. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/** Ends a shutdown that takes too long, and says what it was waiting for. */
export class TimeLimit {
  private readonly timer: NodeJS.Timeout;
  private describeStep = describeExit;

  constructor(ms: number) {
    this.timer = setTimeout(() => this.giveUp(ms), Math.min(ms, MAX_DELAY_MS));
  }

  /** Keeps the process alive. A step that is stuck with no open handle would exit with code 0. */
  startStep(describe: () => string): void {
    this.describeStep = describe;
    this.timer.ref();
  }

  allowExit(): void {
    this.describeStep = describeExit;
    this.timer.unref();
  }

  private giveUp(ms: number): never {
    fail(`Gave up on shutting down after ${ms} ms, while waiting for ${this.describeStep()}`);
  }
}

export function fail(reason: unknown): never {
  console.error(reason);
  process.exit(1);
}

function describeExit(): string {
  // Node would list these two, although they do not keep the process alive. A file has no `unref`.
  for (const stream of [process.stdout, process.stderr]) stream.unref?.();
  const kinds = [...new Set(process.getActiveResourcesInfo())].sort();
  // Bun lists none.
  return `the process to exit (open handles: ${kinds.join(', ') || 'unknown'})`;
}
