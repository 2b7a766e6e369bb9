import { Command } from 'commander';
import { flag } from './flags.js';

const EXAMPLE = `
Stop keyturn serve first. The SQLite file keeps its rows, but is marked as moved and refused by serve.

Example:
  KEYTURN_TO="$(cat /etc/keyturn/database-url)" keyturn migrate --from /var/lib/keyturn/keyturn.db`;

export function migrateCommand(): Command {
  return new Command('migrate')
    .description('move everything from SQLite to an empty PostgreSQL database')
    .addOption(flag('--from <db>', 'the SQLite file').makeOptionMandatory())
    .addOption(flag('--to <db>', 'the postgres:// URL').makeOptionMandatory())
    .addHelpText('after', EXAMPLE)
    .action(async ({ from, to }: { from: string; to: string }) => {
      const { transfer } = await import('../store/transfer.js');
      const { keySets, signingKeys, clients, auditEvents, jwts } = await transfer(from, to);
      process.stdout.write(
        `Copied and checked: key sets ${keySets}, keys ${signingKeys}, clients ${clients}, audit events ${auditEvents}, ` +
          `recorded JWTs ${jwts}.\n` +
          'The SQLite file is marked as moved. Name the new database in --database or KEYTURN_DATABASE.\n',
      );
    });
}
