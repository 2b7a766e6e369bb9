import { Command } from 'commander';
import { databaseFlag } from './flags.js';
import { confirm, note, print } from './terminal.js';

const EXAMPLE = `
Run it once every replica has been replaced. It waits for the longest --max-staleness, and may be run again.

Example:
  keyturn upgrade finish --database-file /etc/keyturn/database-url`;

const CONSEQUENCE =
  'This shuts older versions of Keyturn out of the database for good. None was seen, but one that is cut off, or ' +
  'that connects as another user, may not show.';

async function finish({ database, yes }: { database: string; yes?: boolean }): Promise<void> {
  const { finishUpgrade } = await import('../store/upgrade/finish.js');
  const finished = await finishUpgrade(database, {
    confirm: () => (yes ? Promise.resolve() : confirm(CONSEQUENCE)),
    waiting: (milliseconds) =>
      note(
        `Older replicas are shut out. Waiting ${Math.ceil(milliseconds / 1000)}s, until none can be signing.`,
      ),
  });
  await print(
    finished ? 'The upgrade is finished, and the new features are on.' : 'There is no upgrade to finish.',
  );
}

export function upgradeCommand(): Command {
  const command = new Command('upgrade').description('complete an upgrade of Keyturn');
  command
    .command('finish')
    .description('shut older replicas out of the database, and turn the new features on')
    .addOption(databaseFlag())
    .option('--yes', 'do not ask')
    .addHelpText('after', EXAMPLE)
    .action(finish);
  return command.addHelpText('after', EXAMPLE);
}
