import { randomBytes } from 'node:crypto';
import { closeSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import Sqlite from 'better-sqlite3';
import { ConfigError, messageOf, systemCodeOf } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { isUrl } from '../postgres/url.js';
import { withSqliteFile } from './with-file.js';
import type { SqliteBackend } from './backend.js';

const CURES: [RegExp, string][] = [
  [/^EEXIST/, 'it exists, and a backup never overwrites; choose another name'],
  [/^(ENOENT|ENOTDIR)/, 'its directory does not exist'],
  [/^(EACCES|EPERM|EROFS)/, 'its directory cannot be written; check the permissions'],
  [
    /^(ENOSPC|EDQUOT|SQLITE_FULL|SQLITE_IOERR_WRITE)/,
    'its disk is full or cannot be written; free some space',
  ],
];

function createPrivate(path: string): void {
  closeSync(openSync(path, 'wx', 0o600));
}

export function flush(path: string): void {
  const descriptor = openSync(path, 'r');
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

function finishCopy(path: string): void {
  const copy = new Sqlite(path);
  try {
    // After a restore, the sweep would destroy the key of an intent that was fulfilled since the backup.
    copy.exec('pragma journal_mode = memory; delete from key_intents');
    const verdict = copy.pragma('integrity_check(1)', { simple: true }) as string;
    if (verdict !== 'ok') throw new Error(`the copy is damaged (${verdict})`);
  } finally {
    copy.close();
  }
}

async function write(source: SqliteBackend, path: string): Promise<void> {
  const draft = `${path}.${randomBytes(4).toString('hex')}.partial`;
  const made = [];
  try {
    createPrivate(draft);
    made.push(draft, `${draft}-journal`);
    await source.copyTo(draft);
    finishCopy(draft);
    flush(draft);
    // A rename overwrites, so the name is claimed first.
    createPrivate(path);
    made.push(path);
    renameSync(draft, path);
    flush(dirname(path));
  } catch (error) {
    for (const file of made) rmSync(file, { force: true });
    throw error;
  }
}

/** Copies one state of a SQLite database, which may be in use, to a new file. */
export async function backUp(database: string, file: string): Promise<void> {
  if (isUrl(database)) {
    throw new ConfigError('backup copies a SQLite file; for PostgreSQL, run pg_dump');
  }
  if (/^\s*$|^-$|\/$|:\/\//.test(file))
    throw new ConfigError('give the backup the path of a new file, not a directory, a URL or -');
  await withSqliteFile(database, 'read', async (source) => {
    try {
      await write(source, resolve(file));
    } catch (error) {
      const code = systemCodeOf(error) ?? '';
      if (code.startsWith('SQLITE_CORRUPT')) throw error;
      const cure = CURES.find(([codes]) => codes.test(code))?.[1] ?? messageOf(error);
      throw new Error(`cannot write the backup ${quote(file)}: ${cure}`, { cause: error });
    }
  });
}
