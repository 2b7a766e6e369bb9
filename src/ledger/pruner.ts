import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../core/errors.js';
import type { Log } from '../core/log.js';
import type { Metrics } from '../operations/metrics.js';
import type { Mirror } from '../state/mirror.js';
import type { Asker } from '../store/lane.js';
import type { LedgerThread } from '../store/ledger/link.js';
import type { OldestRow } from '../store/ledger/table.js';

const LONGEST_PAUSE_MS = 60_000;
const LOOK_MS = 1000;
/** Signing waits behind one of these on SQLite. */
const CHUNK_ROWS = 200;
const DAY_MS = 86_400_000;
const PRUNER: Asker = { caller: { id: 'pruner' }, gone: () => undefined };

/** Deletes the rows that have outlived `record_retention`, a few at a time. Every replica may run one. */
export class Pruner {
  private readonly stopping = new AbortController();
  private running: Promise<void> | undefined;
  private clockOffset = 0;

  constructor(
    private readonly mirror: Mirror,
    private readonly thread: LedgerThread,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {}

  start(): void {
    const { clock } = this.mirror;
    this.clockOffset = clock.now() - clock.monotonic();
    this.running = this.run();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  /** A clock that jumps ahead must not take the rows of JWTs that are alive once it is put right. */
  private get now(): number {
    const { clock } = this.mirror;
    return Math.floor(Math.min(clock.now(), clock.monotonic() + this.clockOffset));
  }

  /** Milliseconds, of each set that has ever recorded. */
  private retentions(): number[] {
    const sets = [...this.mirror.views.values()].map(({ ring }) => ring.set);
    return sets.flatMap((set) => (set.graces ? set.settings.recordRetention * 1000 : []));
  }

  /** False once it is time to stop. */
  private pause(milliseconds: number): Promise<boolean> {
    return sleep(milliseconds, true, { signal: this.stopping.signal, ref: false }).catch(() => false);
  }

  private async run(): Promise<void> {
    for (let last = -Infinity; await this.pause(LOOK_MS);) {
      const retentions = this.retentions();
      const interval = Math.min(LONGEST_PAUSE_MS, ...retentions);
      if (retentions.length === 0 || performance.now() - last < interval) continue;
      try {
        await this.pass();
      } catch (error) {
        this.log.warn('ledger.prune_failed', { message: messageOf(error) });
      }
      last = performance.now();
    }
  }

  private async pass(): Promise<void> {
    let hasEmpty = false;
    for (let after: number | undefined = -1; after !== undefined;) {
      const oldest: OldestRow[] = await this.thread.read(PRUNER, 'oldestRows', after, CHUNK_ROWS);
      for (const row of oldest) if (!(await this.prune(row))) return;
      hasEmpty ||= oldest.some(({ expiresAt }) => expiresAt === null);
      after = oldest[CHUNK_ROWS - 1]?.source;
    }
    if (hasEmpty) await this.thread.write('pruneSources', this.now - DAY_MS);
  }

  /** False once it is time to stop. */
  private async prune({ source, keySetId, expiresAt }: OldestRow): Promise<boolean> {
    // The retention is read for each chunk, so that raising it saves what is left.
    const horizon = (): number => {
      const set = this.mirror.views.get(keySetId)?.ring.set;
      return set && !this.mirror.problem ? this.now - set.settings.recordRetention * 1000 : 0;
    };
    for (let more = (expiresAt ?? Infinity) < horizon(); more;) {
      const started = performance.now();
      const deleted = await this.thread.write('prune', source, horizon(), CHUNK_ROWS);
      this.metrics.ledger.pruned += deleted;
      if (!(await this.pause(performance.now() - started))) return false;
      more = deleted === CHUNK_ROWS;
    }
    return true;
  }
}
