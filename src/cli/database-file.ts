import type { Command } from 'commander';
import { ConfigError } from '../core/errors.js';
import { usage } from './exit.js';
import { flag } from './flags.js';

async function readLocation(file: string): Promise<string> {
  const { readSetting } = await import('./input.js');
  // The path is not repeated, as it may be the URL itself.
  const location = await readSetting(file, '--database-file');
  if (!/[\r\n\0]/.test(location)) return location;
  throw new ConfigError("--database-file must hold the database's URL on one line, and nothing else");
}

/** Lets a command that has --database take it from a file, such as a mounted secret. */
export function offerDatabaseFile(command: Command): void {
  if (!command.options.some(({ long }) => long === '--database')) return;
  const option = flag(
    '--database-file <file>',
    'holds the value of --database, such as a URL with a password',
  );
  command.addOption(option.implies({ database: '' })).hook('preAction', async () => {
    const { databaseFile } = command.opts<{ databaseFile?: string }>();
    const [direct, byFile] = ['database', 'databaseFile'].map((name) => command.getOptionValueSource(name));
    if (direct === 'env' && byFile === 'env')
      throw new ConfigError('KEYTURN_DATABASE and KEYTURN_DATABASE_FILE are both set; set one to nothing');
    if (direct === byFile) throw usage('give --database or --database-file, not both');
    if (databaseFile === undefined || direct === 'cli') return;
    command.setOptionValue('database', await readLocation(databaseFile));
  });
}
