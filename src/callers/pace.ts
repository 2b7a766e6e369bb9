/** What one client may take of the serving thread in a turn of the event loop, in milliseconds. */
export const SLICE_MS = 4;
/** After a step that took longer than this, the client rests for as long, so that others get whole calls through. */
const STALL_MS = 20;
const LONGEST_REST_MS = 250;

/** Spreads one client's parsing, checking and formatting over turns of the event loop. */
export class Pace {
  private spent = 0;
  private inTurn = false;
  private readonly queue: (() => void)[] = [];

  /** Runs the work now, or in its order once the client has time again. */
  run<T>(work: () => T): T | Promise<T> {
    if (this.spent < SLICE_MS && this.queue.length === 0) return this.timed(work);
    return new Promise((resolve, reject) => {
      this.queue.push(() => {
        try {
          resolve(work());
        } catch (error) {
          reject(error instanceof Error ? error : new Error(String(error)));
        }
      });
    });
  }

  /** Counts work that could not be handed to `run`. */
  spend(milliseconds: number): void {
    this.spent += milliseconds;
    if (this.inTurn) return;
    this.inTurn = true;
    setImmediate(() => {
      if (this.spent < STALL_MS) this.beginTurn();
      else setTimeout(() => this.beginTurn(), Math.min(this.spent, LONGEST_REST_MS));
    });
  }

  private timed<T>(work: () => T): T {
    const started = performance.now();
    try {
      return work();
    } finally {
      this.spend(performance.now() - started);
    }
  }

  private beginTurn(): void {
    [this.spent, this.inTurn] = [0, false];
    while (this.queue.length > 0 && this.spent < SLICE_MS) this.timed(this.queue.shift() as () => void);
  }
}
