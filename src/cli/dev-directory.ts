import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ConfigError, systemCodeOf } from '../core/errors.js';
import { quote } from '../core/text.js';
import { TOKEN_FILES } from '../hsm/softhsm.js';
import { isRunning } from '../operations/pid.js';

function isAnotherProcess(pid: number): boolean {
  // A restarted container gives out the same ids again.
  return pid > 0 && pid !== process.pid && pid !== process.ppid && isRunning(pid);
}

export const DEV_FILES = { database: 'keyturn.db', credential: 'admin-token' };
const WRITTEN = [...Object.values(DEV_FILES), ...Object.values(TOKEN_FILES)];
const MARK = 'dev-only';

/** Refuses a directory that may be a real service's: dev would replace its PIN, its admin and its active key. */
export function claimDirectory(directory: string): void {
  if (existsSync(join(directory, MARK))) return;
  const foreign = WRITTEN.find((name) => existsSync(join(directory, name)));
  if (foreign !== undefined) {
    throw new ConfigError(
      `${quote(directory)} holds ${foreign}, which keyturn dev did not make and would change; pass another --data-dir`,
    );
  }
  writeFileSync(join(directory, MARK), 'keyturn dev made the files here, and may replace them.\n', {
    flush: true,
  });
}

/** Holds the directory until this process ends: two logins at once can damage a SoftHSM token. */
export function lockDirectory(directory: string): void {
  const file = join(directory, 'dev.pid');
  for (;;) {
    try {
      writeFileSync(file, `${process.pid}\n`, { flag: 'wx' });
      process.once('exit', () => rmSync(file, { force: true }));
      return;
    } catch (error) {
      if (systemCodeOf(error) !== 'EEXIST') throw error;
    }
    const holder = Number(readFileSync(file, 'utf8'));
    if (isAnotherProcess(holder)) {
      throw new Error(
        `keyturn dev is already running on ${quote(directory)}, as process ${holder}; ` +
          'stop it or pass another --data-dir (if that process is not Keyturn, remove dev.pid there)',
      );
    }
    rmSync(file, { force: true });
  }
}
