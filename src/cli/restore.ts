import { Command } from 'commander';
import { quote } from '../core/text.js';
import { databaseFlag } from './flags.js';
import { print } from './terminal.js';

const EXAMPLE = `
Stop keyturn serve first. What was there is kept in a directory beside it. Every change since the backup is undone:
docs/database.md lists what to repeat.

Example:
  keyturn restore /var/backups/keyturn-2030-01-31.db --database /var/lib/keyturn/keyturn.db`;

export function restoreCommand(): Command {
  return new Command('restore')
    .description("put a checked copy of a backup in a SQLite database's place")
    .argument('<file>', 'the backup, which stays as it is')
    .addOption(databaseFlag('the SQLite file'))
    .addHelpText('after', EXAMPLE)
    .action(async (file: string, { database }: { database: string }) => {
      const { restore } = await import('../store/sqlite/restore.js');
      const aside = await restore(file, database);
      if (aside !== undefined) await print(`What was there is in ${quote(aside)}.`);
      await print(
        'Restored. Repeat every revocation and change of a client since the backup before callers return.\n' +
          'JWTs recorded since then will raise the alarm as not_recorded; docs/ledger.md says what to do.',
      );
    });
}
