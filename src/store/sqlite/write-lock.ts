type Side = 'changes' | 'ledger';

/**
 * SQLite gives its one write lock to whoever asks while it is free, and a busy ledger leaves it free too seldom for a
 * change to get it. So within a process each side waits for the writes that the other has already begun.
 */
export class WriteLock {
  private readonly begun = { changes: new Set<Promise<unknown>>(), ledger: new Set<Promise<unknown>>() };

  constructor(private readonly oneLock: boolean) {}

  async take<T>(side: Side, write: () => Promise<T>): Promise<T> {
    if (!this.oneLock) return write();
    const others = this.begun[side === 'ledger' ? 'changes' : 'ledger'];
    const written = others.size === 0 ? write() : Promise.allSettled(others).then(write);
    this.begun[side].add(written);
    try {
      return await written;
    } finally {
      this.begun[side].delete(written);
    }
  }
}
