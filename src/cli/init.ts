import { Command } from 'commander';
import { systemAuthor } from '../core/audit.js';
import { ConfigError, KeyturnError } from '../core/errors.js';
import { NO_LOG } from '../core/log.js';
import { Clients } from '../callers/clients.js';
import { hashCredential, newCredential } from '../callers/credentials.js';
import { Editor } from '../state/editor.js';
import { Mirror } from '../state/mirror.js';
import type { Store } from '../store/store.js';
import { usage } from './exit.js';
import { databaseFlag, flag, readSwitch, switchFlag } from './flags.js';
import { readSetting } from './input.js';
import { note, print, warn } from './terminal.js';

interface Flags {
  database: string;
  resetAdmin?: boolean;
  ifMissing?: boolean;
  adminTokenFile?: string;
}

const EXAMPLE = `
Examples:
  (umask 077; keyturn init --database /var/lib/keyturn/keyturn.db > admin-token)
  keyturn init --if-missing --admin-token-file /run/secrets/admin-token`;

/** Only a fast hash of it is stored, so it must be past guessing. A bearer that starts like a JWT is taken for one. */
async function readCredential(file: string): Promise<string> {
  const credential = await readSetting(file, '--admin-token-file');
  if (/^(?!eyJ)[\w.~+/=-]{32,512}$/.test(credential) && new Set(credential).size >= 8) return credential;
  throw new ConfigError(
    '--admin-token-file must hold one word of 32 to 512 random letters and digits, and no JWT; ' +
      'make one with: echo "kt_$(openssl rand 32 | basenc --base64url | tr -d =)"',
  );
}

/** A changed secret must not pass for a changed credential. */
async function warnIfUnknown(store: Store, credential: string): Promise<void> {
  const hash = hashCredential(credential);
  const clients = await store.read((reader) => reader.clients());
  if (clients.some(({ credentialHash }) => credentialHash === hash)) return;
  warn('no client has the credential in --admin-token-file; --reset-admin would give it to "admin"');
}

async function init({ database, resetAdmin = false, adminTokenFile, ...flags }: Flags): Promise<void> {
  if (resetAdmin && flags.ifMissing) throw usage('give --if-missing or --reset-admin, not both');
  const ifMissing = !resetAdmin && readSwitch(flags.ifMissing, '--if-missing');
  const given = adminTokenFile === undefined ? undefined : await readCredential(adminTokenFile);
  const credential = given ?? newCredential();
  const { Store } = await import('../store/store.js');
  const store = await Store.open(database, { create: !resetAdmin });
  try {
    const clients = new Clients(new Editor(new Mirror(store, 0, NO_LOG), NO_LOG));
    const author = systemAuthor('init', resetAdmin ? '--reset-admin' : null);
    await clients.setUpAdmin(credential, ['admin'], resetAdmin, author);
    if (given) note('The client "admin" has the credential in --admin-token-file.');
    else await print(credential, { shownOnce: true });
  } catch (error) {
    if (!(ifMissing && error instanceof KeyturnError && error.code === 'already_exists')) throw error;
    note('The database is already set up.');
    if (given) await warnIfUnknown(store, given);
  } finally {
    await store.close();
  }
}

export function initCommand(): Command {
  return new Command('init')
    .description('make the database and an admin client, and print its credential once')
    .addOption(databaseFlag())
    .addOption(switchFlag('--if-missing', 'succeed and change no client if there already is one'))
    .addOption(
      flag('--admin-token-file <file>', "take the admin's credential from this file, and print none"),
    )
    .option('--reset-admin', 'give the client "admin" a new credential, in place of a lost one')
    .addHelpText('after', EXAMPLE)
    .action(init);
}
