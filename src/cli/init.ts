import { Command } from 'commander';
import { systemAuthor } from '../core/audit.js';
import { NO_LOG } from '../core/log.js';
import { Clients } from '../service/clients.js';
import { Editor } from '../service/editor.js';
import { Keyring } from '../service/keyring.js';
import { databaseFlag } from './flags.js';
import { print } from './terminal.js';

const EXAMPLE = `
Example:
  (umask 077; keyturn init --database /var/lib/keyturn/keyturn.db > admin-token)`;

export function initCommand(): Command {
  return new Command('init')
    .description('make the database and an admin client, and print its credential once')
    .addOption(databaseFlag())
    .option('--reset-admin', 'give the client "admin" a new credential, in place of a lost one')
    .addHelpText('after', EXAMPLE)
    .action(async ({ database, resetAdmin = false }: { database: string; resetAdmin?: boolean }) => {
      const { Store } = await import('../store/store.js');
      const store = await Store.open(database, { create: !resetAdmin });
      try {
        const clients = new Clients(new Editor(new Keyring(store, 0, NO_LOG), NO_LOG));
        const author = systemAuthor('init', resetAdmin ? '--reset-admin' : null);
        await print(await clients.setUpAdmin(['admin'], resetAdmin, author), { shownOnce: true });
      } finally {
        await store.close();
      }
    });
}
