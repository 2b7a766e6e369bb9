import { KeyturnError, messageOf, unavailable } from '../core/errors.js';
import type { NewEntry } from '../core/ledger/entry.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Metrics } from '../operations/metrics.js';
import type { StateParts } from '../state/parts.js';

// This folder keeps the record of JWTs: it writes their rows, verifies JWTs against them, revokes and prunes. It reads
// the mirror, and reaches the rows through the store. It neither signs nor changes a key.

/** The longest that a row waits for company. */
const LINGER_MS = 25;
/** The most in one group, so that no commit holds SQLite's lock for long. */
const GROUP_ROWS = 500;

export interface LedgerParts extends StateParts {
  readonly hsm: Hsm;
  readonly metrics: Metrics;
}

interface Waiting {
  entry: NewEntry;
  resolve(): void;
  reject(error: unknown): void;
}

/** Commits the rows of many calls together, one group at a time. */
export class LedgerWriter {
  private readonly waiting: Waiting[] = [];
  private writing = false;
  private timer: NodeJS.Timeout | undefined;
  private failing = false;

  constructor(private readonly parts: LedgerParts) {}

  /** Resolves once the row is durable. */
  record(entry: NewEntry): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ entry, resolve, reject });
      this.plan();
    });
  }

  /** A commit costs as much as many rows. While the token has a backlog, waiting for more loses it no work. */
  private plan(): void {
    if (this.writing || this.waiting.length === 0) return;
    if (this.waiting.length < Math.min(2 * this.parts.hsm.backlog, GROUP_ROWS))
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
    const group = this.waiting.splice(0, GROUP_ROWS);
    const entries = group.map(({ entry }) => entry);
    try {
      await this.parts.store.ledger.write('append', entries);
      this.parts.metrics.ledger.rows += entries.length;
      this.parts.metrics.ledger.commits++;
      if (this.failing) this.parts.log.info('ledger.ready');
      this.failing = false;
      for (const call of group) call.resolve();
    } catch (error) {
      this.fail(error, group);
    }
    this.writing = false;
    this.plan();
  }

  private fail(error: unknown, group: Waiting[]): void {
    this.parts.metrics.ledger.failures++;
    if (!this.failing) this.parts.log.error('ledger.unavailable', { message: messageOf(error) });
    this.failing = true;
    const cause = error instanceof KeyturnError ? error.message : "its writer failed; Keyturn's log says why";
    const refusal = unavailable(`the key set has record_jwts, and the ledger cannot be written: ${cause}`);
    // Those behind would wait out the same time-out, one group after another.
    for (const call of [...group, ...this.waiting.splice(0)]) call.reject(refusal);
  }
}
