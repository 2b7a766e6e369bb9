import { randomBytes } from 'node:crypto';
import { chownSync, existsSync, mkdirSync, realpathSync, renameSync, rmSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { ConfigError, messageOf } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { backUp, flush } from './backup.js';
import { isUrl } from '../postgres/url.js';
import { withSqliteFile } from './with-file.js';
import { isBusy } from '../open.js';
import { refuseIfMoved, unmarkMoved } from '../moved.js';

/** A file that is damaged in any way, or nothing of Keyturn's, may be replaced. One that is in use, or was moved, may not. */
async function checkReplaceable(path: string): Promise<void> {
  let moved: unknown;
  try {
    await withSqliteFile(path, 'sole', (source) =>
      source.exclusive((db) =>
        refuseIfMoved(db, source).catch((error: unknown) => {
          if (error instanceof ConfigError) moved = error;
          throw error;
        }),
      ),
    );
  } catch (error) {
    if (error === moved || isBusy(error)) throw error;
  }
}

/** Journals go too, or SQLite would apply them to the copy. */
function moveAside(path: string, files: string[]): string {
  const directory = `${path}.replaced-${new Date().toISOString().replace(/[-:]|\.\d+/g, '')}-${randomBytes(2).toString('hex')}`;
  mkdirSync(directory, { mode: 0o700 });
  for (const file of files) renameSync(file, join(directory, basename(file)));
  return directory;
}

/** Puts a checked copy of a backup in a SQLite database's place. Returns the directory that has what was there. */
export async function restore(backup: string, database: string): Promise<string | undefined> {
  if (isUrl(database) || isUrl(backup))
    throw new ConfigError('restore takes SQLite files; for PostgreSQL, load the dump into an empty database');
  const path = existsSync(database) ? realpathSync(database) : resolve(database);
  if (statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? database.endsWith('/'))
    throw new ConfigError(`the database ${quote(database)} is a directory; name the file`);
  if (!existsSync(backup))
    throw new ConfigError(`the backup ${quote(backup)} does not exist; check the path`);
  await withSqliteFile(backup, 'read', (source) => source.snapshot((db) => refuseIfMoved(db, source)));
  await checkReplaceable(path);

  const draft = `${path}.${randomBytes(4).toString('hex')}.partial`;
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  await backUp(backup, draft);
  try {
    // Run by root, it must leave a file that the service can open.
    const { uid, gid } = statSync(existsSync(path) ? path : dirname(path));
    if (process.getuid?.() === 0) chownSync(draft, uid, gid);
    const old = ['', '-wal', '-shm', '-journal']
      .map((suffix) => path + suffix)
      .filter((file) => existsSync(file));
    const aside = old.length > 0 ? moveAside(path, old) : undefined;
    renameSync(draft, path);
    flush(dirname(path));
    return aside;
  } catch (error) {
    rmSync(draft, { force: true });
    throw new Error(`cannot put the backup in place: ${messageOf(error)}`, { cause: error });
  }
}

/** Lets a file that `keyturn migrate` has copied be served again. False if it is not marked as moved. */
export function undoMove(path: string): Promise<boolean> {
  if (isUrl(path)) throw new ConfigError('--database must be the SQLite file that was moved');
  return withSqliteFile(path, 'sole', (source) =>
    source.exclusive(async (db) => {
      if (!(await unmarkMoved(db, source))) return false;
      // The copy may have adopted the key of a generation that was cut short here.
      await db.deleteFrom('keyIntents').execute();
      return true;
    }),
  );
}
