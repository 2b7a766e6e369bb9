import { openSync, readSync, realpathSync, statSync } from 'node:fs';
import { isMainThread } from 'node:worker_threads';
import type Sqlite from 'better-sqlite3';
import { Outage } from '../backend.js';

/** Places in the file's header. */
const [JOURNAL_AT, MARK_AT] = [18, 60];
const WRITE_AHEAD = 2;

function identityOf(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true });
    return `${dev} ${ino}`;
  } catch {
    return undefined;
  }
}

/** Marks are 32-bit counters that wrap round. */
function isBefore(mark: number, other: number): boolean {
  return ((mark - other) | 0) < 0;
}

function markOf(file: Sqlite.Database): number {
  return file.pragma('user_version', { simple: true }) as number;
}

/** Raises the mark, by which an older copy is told from the file. Only if `work` writes: a start needs no free disk. */
export async function marked<T>(file: Sqlite.Database, work: () => Promise<T>): Promise<T> {
  const changes = file.prepare('select total_changes()').pluck();
  const before = changes.get();
  const result = await work();
  if (changes.get() !== before) file.pragma(`user_version = ${(markOf(file) + 1) | 0}`);
  return result;
}

/** SQLite would go on committing to a file that has been deleted, replaced or written over. */
export class FileWatch {
  private readonly identities: [what: string, path: string, identity: string | undefined][];
  /** Never closed, and so not opened on a thread: closing any descriptor of the file drops the process's locks on it. */
  private readonly descriptor: number | undefined;
  private readonly header = Buffer.alloc(MARK_AT + 4);
  private mark: number | undefined;
  private overwritten = false;

  /** The file must have been written to, so that its journal exists. */
  constructor(private readonly file: Sqlite.Database) {
    const real = realpathSync(file.name);
    const paths = { file: file.name, '-wal file': `${real}-wal`, '-shm file': `${real}-shm` };
    this.identities = Object.entries(paths).map(([what, path]) => [what, path, identityOf(path)]);
    this.descriptor = isMainThread ? openSync(real, 'r') : undefined;
    this.check();
  }

  /** Throws unless the next start would find the file that is open. Not for use inside a transaction. */
  check(): void {
    if ((this.overwritten ||= this.isOverwritten()))
      throw new Outage('its file has been written over; stop Keyturn, and run keyturn restore');
    const [what] = this.identities.find(([, path, identity]) => identityOf(path) !== identity) ?? [];
    if (what === undefined) return;
    try {
      // The file that was moved gets every commit, and no journal is left to spoil the one in its place.
      this.file.pragma('wal_checkpoint(truncate)');
    } catch {
      // The next check tries again.
    }
    throw new Outage(`its ${what} has been deleted, moved or replaced; put it back, or restart Keyturn`);
  }

  /** Only checkpoints write to the file, and they bring its mark forward, up to the journal's at most. */
  private isOverwritten(): boolean {
    const { descriptor, header } = this;
    if (descriptor === undefined) return false;
    if (readSync(descriptor, header, 0, header.length, 0) < header.length) return true;
    if (header[JOURNAL_AT] !== WRITE_AHEAD) return true;
    const [before, mark] = [this.mark, header.readInt32BE(MARK_AT)];
    this.mark = mark;
    return (
      before !== undefined && mark !== before && (isBefore(mark, before) || isBefore(markOf(this.file), mark))
    );
  }
}
