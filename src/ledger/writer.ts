import { KeyturnError, messageOf, unavailable } from '../core/errors.js';
import type { NewEntry } from '../core/ledger/entry.js';
import type { Log } from '../core/log.js';
import type { Metrics } from '../operations/metrics.js';
import type { LedgerThread } from '../store/ledger/link.js';

// This folder keeps the record of JWTs: it writes their rows, verifies JWTs against them, revokes and prunes. It reads
// the mirror, and reaches the rows through the store. It neither signs nor changes a key.

/** The longest that a row waits for company. */
const LINGER_MS = 25;
/** A group ends with the call that takes it past this, so that no commit holds SQLite's lock for long. */
const GROUP_ROWS = 500;

interface Waiting {
  entries: NewEntry[];
  resolve(): void;
  reject(error: unknown): void;
}

/** Commits the rows of many calls together, one group at a time. */
export class LedgerWriter {
  private readonly waiting: Waiting[] = [];
  private rows = 0;
  private writing = false;
  private timer: NodeJS.Timeout | undefined;
  private failing = false;

  constructor(
    private readonly thread: LedgerThread,
    /** How many signatures the token has yet to begin. */
    private readonly backlog: () => number,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {}

  /** Resolves once the rows are durable. */
  record(entries: NewEntry[]): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ entries, resolve, reject });
      this.rows += entries.length;
      this.plan();
    });
  }

  /** A commit costs as much as many rows. While the token has a backlog, waiting for more loses it no work. */
  private plan(): void {
    if (this.writing || this.rows === 0) return;
    if (this.rows < Math.min(2 * this.backlog(), GROUP_ROWS))
      this.timer ??= setTimeout(() => this.begin(), LINGER_MS);
    else this.begin();
  }

  private begin(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.writing = true;
    // Signatures come from the token several at a time.
    setImmediate(() => void this.commit());
  }

  private async commit(): Promise<void> {
    const entries: NewEntry[] = [];
    let calls = 0;
    for (const call of this.waiting) {
      calls++;
      if (entries.push(...call.entries) >= GROUP_ROWS) break;
    }
    const group = this.waiting.splice(0, calls);
    this.rows -= entries.length;
    try {
      await this.thread.write('append', entries);
      this.metrics.ledger.rows += entries.length;
      this.metrics.ledger.commits++;
      if (this.failing) this.log.info('ledger.ready');
      this.failing = false;
      for (const call of group) call.resolve();
    } catch (error) {
      this.fail(error, group);
    }
    this.writing = false;
    this.plan();
  }

  private fail(error: unknown, group: Waiting[]): void {
    this.metrics.ledger.failures++;
    if (!this.failing) this.log.error('ledger.unavailable', { message: messageOf(error) });
    this.failing = true;
    const cause = error instanceof KeyturnError ? error.message : "its writer failed; Keyturn's log says why";
    const refusal = unavailable(`the key set has record_jwts, and the ledger cannot be written: ${cause}`);
    // Those behind would wait out the same time-out, one group after another.
    for (const call of [...group, ...this.waiting.splice(0)]) call.reject(refusal);
    this.rows = 0;
  }
}
