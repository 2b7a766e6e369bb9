import { Command } from 'commander';
import { keySetChanges, systemAuthor } from '../core/audit.js';
import { rfc3339 } from '../core/clock.js';
import { checkDuration, parseDuration } from '../core/duration.js';
import { KeyturnError, failedPrecondition } from '../core/errors.js';
import { keepPublished } from '../core/keys/publication.js';
import { quote } from '../core/text.js';
import type { Transaction } from '../store/transaction.js';
import { databaseFlag } from './flags.js';
import { confirm, print } from './terminal.js';

const EXAMPLE = `
These work on the database itself, after a restore and before Keyturn starts.

Example:
  keyturn recover keep-key 2030-a --database /var/lib/keyturn/keyturn.db`;

/** Prints what `work` returns, once it is committed. */
async function change(database: string, work: (transaction: Transaction) => Promise<string>): Promise<void> {
  const { Store } = await import('../store/store.js');
  const store = await Store.open(database);
  await print(await store.write(work).finally(() => store.close()));
}

async function keepKey(transaction: Transaction, kid: string, seconds: number | undefined): Promise<string> {
  const found = await transaction.key('kid', kid);
  if (!found)
    throw new KeyturnError('not_found', `there is no key with the kid ${quote(kid)}; adopt it instead`);
  const { id, state } = found.key;
  if (state === 'active' || state === 'pending') return `Key ${id} is ${state}, so it stays published.`;
  if (state !== 'retired') throw failedPrecondition(`key ${id} is ${state}, which is final`);
  const moment = { now: transaction.now, staleness: (await transaction.state()).longestStaleness ?? 0 };
  const before = await transaction.keySet(found.setId);
  const after = keepPublished(before, id, moment, seconds);
  await transaction.saveSet(before, after);
  await transaction.record(systemAuthor('recover', 'keep-key'), keySetChanges(before, after, moment));
  const until = after.keys.find((key) => key.id === id)?.publishedUntil ?? 0;
  return `Key ${id} stays published until ${rfc3339(until)}.`;
}

async function forgetGenerations(transaction: Transaction): Promise<string> {
  const intents = await transaction.intents();
  for (const { id } of intents) await transaction.removeIntent(id);
  if (intents.length === 0) return 'No key generation is listed as under way.';
  const { objectNameFor } = await import('../hsm/hsm.js');
  const ids = intents.map(({ id }) => objectNameFor(id).objectId);
  return ['The token may hold keys with these object ids. Adopt any that has signed:', ...ids].join('\n');
}

async function undoMigrate({ database, yes }: { database: string; yes?: boolean }): Promise<void> {
  if (!yes)
    await confirm('Changes made in PostgreSQL are lost, and that database must never be served again.');
  const { undoMove } = await import('../store/sqlite/restore.js');
  await print(
    (await undoMove(database)) ? 'The file can be served again.' : 'The file is not marked as moved.',
  );
}

export function recoverCommand(): Command {
  const command = new Command('recover')
    .description('mend a restored database')
    .addHelpText('after', EXAMPLE);
  command
    .command('keep-key')
    .description('keep a retired key published, if it has signed again since the backup')
    .argument('<kid>', "the key's kid; put -- before one that starts with -")
    .addOption(databaseFlag())
    .option('--for <duration>', 'from now; by default, as long as if it were retired now')
    .action((kid: string, flags: { database: string; for?: string }) => {
      const seconds =
        flags.for === undefined ? undefined : checkDuration('--for', parseDuration('--for', flags.for));
      return change(flags.database, (transaction) => keepKey(transaction, kid, seconds));
    });
  command
    .command('forget-generations')
    .description('spare the keys of generations that a restored snapshot lists as under way')
    .addOption(databaseFlag())
    .action(({ database }: { database: string }) => change(database, forgetGenerations));
  command
    .command('undo-migrate')
    .description('serve a SQLite file again that was moved to PostgreSQL')
    .addOption(databaseFlag('the SQLite file'))
    .option('--yes', 'do not ask')
    .action(undoMigrate);
  return command;
}
