import type { Command } from 'commander';
import { DEFAULT_SET } from '../../core/keys/settings.js';
import { printable, quote } from '../../core/text.js';
import { EXIT } from '../exit.js';
import { note } from '../terminal.js';
import { keySetFlag, remoteCommand, result, textFlag } from './command.js';
import { indented } from './format.js';
import { syncPemDirectory } from './pem-directory.js';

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
      const answer = await api.jwks(keySet);
      if (pemDir === undefined) return result(answer, indented);
      const { blocked, stale, ...changes } = syncPemDirectory(
        pemDir,
        keySet ?? DEFAULT_SET,
        answer.body.keys,
      );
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
