import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import type { Jwk } from '../../api/resources.js';
import { DEFAULT_SET } from '../../core/keys/settings.js';
import { printable, quote } from '../../core/text.js';
import { EXIT } from '../exit.js';
import { note } from '../terminal.js';
import { Refusal, type Api } from './api.js';
import { keySetFlag, remoteCommand, result, textFlag } from './command.js';
import { indented } from './format.js';
import { syncPemDirectory } from './pem-directory.js';

/** A set may be revoked and deleted between two runs, and its files must not stay trusted. */
async function keysToKeep(api: Api, keySet: string | undefined, directory: string): Promise<Jwk[]> {
  try {
    return (await api.jwks(keySet)).body.keys;
  } catch (error) {
    if (!(error instanceof Refusal && error.code === 'not_found' && existsSync(directory))) throw error;
    // The default set cannot be deleted, so this fails only if the fault is in --url.
    await api.jwks(DEFAULT_SET);
    note(`keyturn: ${error.message}`);
    process.exitCode = EXIT.failure;
    return [];
  }
}

export function jwksCommand(): Command {
  return remoteCommand<{ keySet?: string; pemDir?: string }>({
    usage: 'jwks',
    description: "print a key set's JWKS; needs no credential",
    flags: [
      keySetFlag(),
      textFlag('--pem-dir <dir>', 'keep one PEM for each key there, and print what changed'),
    ],
    examples: ['keyturn jwks --key-set billing > jwks.json', 'keyturn jwks --pem-dir /etc/haproxy/keys'],
    async run(api, { keySet, pemDir }) {
      if (pemDir === undefined) return result(await api.jwks(keySet), indented);
      const keys = await keysToKeep(api, keySet, pemDir);
      const { blocked, stale, ...changes } = syncPemDirectory(pemDir, keySet ?? DEFAULT_SET, keys);
      for (const name of stale)
        note(
          `keyturn: ${quote(name)} is not as this command wrote it, and its key is no longer published; remove it`,
        );
      for (const name of blocked)
        note(`keyturn: a key needs the name ${quote(name)}, but another file has it; move that file away`);
      if (stale.length + blocked.length > 0) process.exitCode = EXIT.failure;
      const lines = (['removed', 'added'] as const).flatMap((verb) =>
        changes[verb].map((name) => `${verb} ${name}`),
      );
      return { json: JSON.stringify(changes), plain: () => lines.map(printable).join('\n') };
    },
  });
}
