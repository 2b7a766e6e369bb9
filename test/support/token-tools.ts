import type { KeyObject } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { Semaphore } from '../../src/core/semaphore.js';
import type { SoftHsmToken } from '../../src/hsm/softhsm.js';
import { saved } from './cleanup.js';
import { run } from './cli.js';

// Other programs' view of a token, and their changes to it.

export function pinOf({ uri }: SoftHsmToken) {
  return readFileSync(uri.pinFile, 'utf8').trim();
}

const logins = new Semaphore(1);

/**
 * Runs OpenSC's tool on the token. SoftHSM does not survive two logins at once, so runs take turns, and no server may
 * be starting.
 */
export async function pkcs11Tool(token: SoftHsmToken, ...args: string[]) {
  const { modulePath, attributes } = token.uri;
  const login = ['--module', modulePath, '--token-label', attributes.token!, '--login', '--pin', 'env:PIN'];
  const env = { ...token.env, PIN: pinOf(token) };
  const { code, stdout, stderr } = await logins.run(() => run('pkcs11-tool', [...login, ...args], { env }));
  if (code !== 0) throw new Error(`pkcs11-tool failed: ${stderr}`);
  return stdout;
}

/** `id` is in hex, and `type` as pkcs11-tool names it. */
export function generatePair(
  token: SoftHsmToken,
  label: string,
  id: string,
  type = 'EC:prime256v1',
  ...more: string[]
) {
  return pkcs11Tool(token, '--keypairgen', '--key-type', type, '--label', label, '--id', id, ...more);
}

export async function importPair(
  token: SoftHsmToken,
  label: string,
  id: string,
  { privateKey }: { privateKey: KeyObject },
) {
  const file = saved(privateKey.export({ type: 'pkcs8', format: 'pem' }));
  // softhsm2-util takes the PIN nowhere else, and this token lives only as long as the test.
  const login = ['--token', token.uri.attributes.token!, '--pin', pinOf(token)];
  const args = ['--import', file, '--label', label, '--id', id, ...login];
  const { code, stderr } = await run('softhsm2-util', args, { env: token.env });
  if (code !== 0) throw new Error(`softhsm2-util failed: ${stderr}`);
}

/** The token's objects as another program sees them: `Private LABEL`, `Public LABEL` and so on, sorted. */
export async function objectsIn(token: SoftHsmToken) {
  const listing = await pkcs11Tool(token, '--list-objects');
  return listing
    .split(/^(?=\S)/m)
    .filter((entry) => /^\S.*object/i.test(entry))
    .map((entry) => `${entry.split(' ')[0]} ${/^ +label: *(.*)$/m.exec(entry)?.[1] ?? ''}`)
    .sort();
}

/** The objects of these generated keys, as `objectsIn` shows them. */
export function halvesOf(objectIds: string[]) {
  return objectIds.flatMap((id) => [`Private keyturn-${id}`, `Public keyturn-${id}`]).sort();
}
