interface Waiting {
  start(): void;
  isUrgent: (() => boolean) | undefined;
}

/** Runs work in the order in which it comes, `width` at a time. */
export class Turns {
  private readonly waiting: Waiting[] = [];
  private running = 0;

  constructor(private readonly width: number) {}

  /** Urgent work goes first. That is asked whenever a turn is free, since work may become urgent while it waits. */
  async take<T>(work: () => Promise<T>, isUrgent?: () => boolean): Promise<T> {
    if (this.running < this.width) this.running++;
    else await new Promise<void>((start) => this.waiting.push({ start, isUrgent }));
    try {
      return await work();
    } finally {
      const urgent = this.waiting.findIndex((each) => each.isUrgent?.());
      const [next] = this.waiting.splice(Math.max(urgent, 0), 1);
      if (next) next.start();
      else this.running--;
    }
  }
}
