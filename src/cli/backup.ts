import { Command } from 'commander';
import { quote } from '../core/text.js';
import { databaseFlag } from './flags.js';

const EXAMPLE = `
The copy holds no private key: back the token up too. For PostgreSQL, use pg_dump.

Example:
  keyturn backup "/var/backups/keyturn-$(date +%F).db" --database /var/lib/keyturn/keyturn.db`;

export function backupCommand(): Command {
  return new Command('backup')
    .description('make a consistent copy of a SQLite database, even while it is served')
    .argument('<file>', 'the copy, which must not exist yet')
    .addOption(databaseFlag('the SQLite file'))
    .addHelpText('after', EXAMPLE)
    .action(async (file: string, { database }: { database: string }) => {
      const { backUp } = await import('../store/sqlite/backup.js');
      await backUp(database, file);
      process.stdout.write(`Wrote ${quote(file)}.\n`);
    });
}
