/** The timers of one request. They keep the process alive only while the request is busy. */
export class Timers {
  private readonly timers: NodeJS.Timeout[] = [];

  add(ms: number, callback: () => void): void {
    this.timers.push(setTimeout(callback, ms));
  }

  keepProcessAlive(isNeeded: boolean): void {
    for (const timer of this.timers) {
      // Under jsdom, a timer is a number and has neither method.
      if (isNeeded) timer.ref?.();
      else timer.unref?.();
    }
  }

  clear(): void {
    for (const timer of this.timers.splice(0)) clearTimeout(timer);
  }
}
