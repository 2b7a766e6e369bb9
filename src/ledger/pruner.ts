import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../core/errors.js';
import type { OldestRow } from '../store/ledger/thread.js';
import type { LedgerParts } from './writer.js';

const LONGEST_PAUSE_MS = 60_000;
const LOOK_MS = 1000;
/** Signing waits behind one of these on SQLite. */
const CHUNK_ROWS = 200;
const DAY_MS = 86_400_000;

/**
 * Deletes the rows that have outlived `record_retention`, a few at a time. Every replica may run one. A clock that is
 * ahead must not take the row of a JWT that is alive once the clock is put right, so a row also stays until the ledger
 * has been served for the JWT's whole lifetime.
 */
export class Pruner {
  private readonly stopping = new AbortController();
  private running: Promise<void> | undefined;
  private interval: number | undefined;
  /** The ledger's uptime, and when it was read by the monotonic clock. */
  private uptime: { value: number; readAt: number } | undefined;

  constructor(private readonly parts: LedgerParts) {
    parts.mirror.on('sets', () => (this.interval = undefined));
  }

  start(): void {
    this.running = this.run();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  /** Adds the time that has passed here, unless another replica has. */
  private async raiseUptime(): Promise<number> {
    const [{ clock }, { uptime }] = [this.parts.mirror, this];
    if (uptime && clock.monotonic() - uptime.readAt < LOOK_MS / 2) return uptime.value;
    const least = uptime ? Math.floor(uptime.value + clock.monotonic() - uptime.readAt) : 0;
    const value = await this.parts.store.ledger.write('raiseUptime', least);
    this.uptime = { value, readAt: clock.monotonic() };
    return value;
  }

  /** Milliseconds between passes. Infinite if no set has ever recorded. */
  private intervalNow(): number {
    const sets = [...this.parts.mirror.views.values()]
      .map(({ set }) => set)
      .filter((set) => set.recordingStarts);
    return Math.min(
      ...sets.map(({ settings }) => Math.min(settings.recordRetention * 1000, LONGEST_PAUSE_MS)),
    );
  }

  /** False once it is time to stop. */
  private pause(milliseconds: number): Promise<boolean> {
    return sleep(milliseconds, true, { signal: this.stopping.signal, ref: false }).catch(() => false);
  }

  private async run(): Promise<void> {
    for (let last = -Infinity; await this.pause(LOOK_MS);) {
      this.interval ??= this.intervalNow();
      if (performance.now() - last <= this.interval) continue;
      try {
        await this.pass();
      } catch (error) {
        this.parts.log.warn('ledger.prune_failed', { message: messageOf(error) });
      }
      last = performance.now();
    }
  }

  private async pass(): Promise<void> {
    await this.raiseUptime();
    let hasEmpty = false;
    for (let after: number | undefined = -1; after !== undefined;) {
      const oldest: OldestRow[] = await this.parts.store.ledger.oldestRows(after, CHUNK_ROWS);
      for (const row of oldest) if (!(await this.prune(row))) return;
      hasEmpty ||= oldest.some(({ expiresAt }) => expiresAt === null);
      after = oldest[CHUNK_ROWS - 1]?.source;
    }
    if (hasEmpty) await this.parts.store.ledger.write('pruneSources', this.parts.mirror.clock.now() - DAY_MS);
  }

  /** False once it is time to stop. */
  private async prune({ source, keySetId, expiresAt }: OldestRow): Promise<boolean> {
    const { mirror, store, metrics } = this.parts;
    // The retention is read for each chunk, so that raising it saves what is left.
    const retention = (): number => {
      const view = mirror.views.get(keySetId);
      return view && !view.refusal && !mirror.problem ? view.set.settings.recordRetention * 1000 : Infinity;
    };
    const horizon = (): number => Math.max(0, mirror.clock.now() - retention());
    for (let more = (expiresAt ?? Infinity) < horizon(); more;) {
      const started = performance.now();
      // The uptime that a row notes lags by up to the pause between two passes.
      const uptime = (await this.raiseUptime()) - Math.min(retention(), LONGEST_PAUSE_MS);
      const deleted = await store.ledger.write('prune', source, { time: horizon(), uptime }, CHUNK_ROWS);
      metrics.ledger.pruned += deleted;
      if (!(await this.pause(performance.now() - started))) return false;
      more = deleted === CHUNK_ROWS;
    }
    return true;
  }
}
