import { messageOf } from '../core/errors.js';
import type { Log } from '../core/log.js';
import type { Store } from '../store/store.js';
import type { Mirror } from './mirror.js';

const POLL_MS = 250;

/** Keeps the mirror up with what other processes write, and reports when the database cannot be read. */
export class Follower {
  private polling: Promise<void> | undefined;
  private notified = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly store: Store,
    private readonly mirror: Mirror,
    private readonly log: Log,
  ) {}

  start(): void {
    this.mirror.mayLowerStaleness = true;
    this.timer = setInterval(
      () => this.poll(),
      Math.min(POLL_MS, this.mirror.freshness.bound / 4 || POLL_MS),
    );
    this.store.listen(() => {
      this.notified = true;
      this.poll();
    });
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.timer = undefined;
    await this.polling;
  }

  private poll(): void {
    if (this.timer) this.polling ??= this.read();
  }

  private async read(): Promise<void> {
    this.notified = false;
    const outage = await this.mirror.catchUp().then(() => undefined, messageOf);
    if (this.mirror.freshness.noteOutage(outage)) {
      if (outage) this.log.error('database.unavailable', { message: outage });
      else this.log.info('database.ready');
    }
    this.polling = undefined;
    if (this.notified as boolean) this.poll();
  }
}
