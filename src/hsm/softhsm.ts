import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { ConfigError, messageOf } from '../core/errors.js';
import { HostProcess } from './host-process.js';
import type { Pkcs11Uri } from './uri.js';

const MODULES = [
  '/usr/lib/softhsm/libsofthsm2.so',
  '/usr/lib64/pkcs11/libsofthsm2.so',
  '/usr/local/lib/softhsm/libsofthsm2.so',
  '/opt/homebrew/lib/softhsm/libsofthsm2.so',
];
const PROVISION_MS = 30_000;

/** All that a token keeps in its directory. */
export const TOKEN_FILES = { tokens: 'tokens', pin: 'pin', settings: 'softhsm2.conf', ready: 'token-ready' };

export interface SoftHsmToken {
  uri: Pkcs11Uri & { pinFile: string };
  env: { SOFTHSM2_CONF: string };
}

function findSoftHsm(): string {
  const found = process.env.KEYTURN_SOFTHSM_MODULE || MODULES.find((path) => existsSync(path));
  if (found) return found;
  throw new ConfigError(
    'SoftHSM is not installed; run "sudo apt-get install softhsm2" (Fedora: dnf install softhsm; ' +
      'macOS: brew install softhsm), or set KEYTURN_SOFTHSM_MODULE to its libsofthsm2.so',
  );
}

/** Makes or reopens a SoftHSM token whose files, PIN included, are all under `directory`. */
export async function openSoftHsmToken(directory: string, label: string): Promise<SoftHsmToken> {
  const modulePath = findSoftHsm();
  const tokens = resolve(directory, TOKEN_FILES.tokens);
  const pinFile = resolve(directory, TOKEN_FILES.pin);
  const env = { SOFTHSM2_CONF: resolve(directory, TOKEN_FILES.settings) };
  const ready = resolve(directory, TOKEN_FILES.ready);
  if (/[#=\n]/.test(tokens)) {
    throw new ConfigError(
      'SoftHSM cannot use a directory with #, = or a line break in its path; choose another',
    );
  }
  await mkdir(tokens, { recursive: true, mode: 0o700 });
  // Written each time, as it holds an absolute path and the directory may have moved.
  await writeFile(env.SOFTHSM2_CONF, `directories.tokendir = ${tokens}\nlog.level = ERROR\n`);

  if (!existsSync(ready)) {
    if ((await readdir(tokens)).length === 0) {
      await writeFile(pinFile, `${randomBytes(16).toString('hex')}\n`, { mode: 0o600, flush: true });
    }
    const host = new HostProcess(modulePath, 1, env, () => undefined);
    try {
      await host.manager.call('provision', { label, pinFile }, PROVISION_MS);
    } catch (error) {
      throw new ConfigError(`cannot make a SoftHSM token: ${messageOf(error)}`);
    } finally {
      await host.stop();
    }
    await writeFile(ready, '');
  }
  return { uri: { modulePath, pinFile, attributes: { token: label } }, env };
}
