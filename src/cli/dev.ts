import { mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { Command } from 'commander';
import { ALGORITHM_NAMES, type AlgorithmName } from '../core/keys/algorithms.js';
import { hashCredential, newCredential } from '../callers/credentials.js';
import { systemAuthor } from '../core/audit.js';
import { SCOPES } from '../core/callers/clients.js';
import { ConfigError, messageOf, systemCodeOf } from '../core/errors.js';
import { updateSet } from '../core/keys/key-sets.js';
import { DEFAULT_SET } from '../core/keys/settings.js';
import { decodeText, printable, quote } from '../core/text.js';
import { openSoftHsmToken } from '../hsm/softhsm.js';
import type { Server } from '../server/server.js';
import type { Service } from '../server/service.js';
import { DEV_FILES, claimDirectory, lockDirectory } from './dev-directory.js';
import { flag, withFlags } from './flags.js';
import { hsmFlags, hsmOptions, type HsmFlags } from './hsm-flags.js';
import { serverFlags, type ServerFlags } from './server-flags.js';
import { shellQuoted } from './terminal.js';

type Flags = ServerFlags & HsmFlags & { dataDir: string; algorithm?: AlgorithmName };

const AUTHOR = systemAuthor('dev');

async function keepCredential({ directory, clients }: Service, file: string): Promise<void> {
  try {
    const kept = decodeText(file, await readFile(file)).trim();
    // An earlier version knew fewer scopes.
    if (directory.withHash(hashCredential(kept)).scopes.length < SCOPES.length)
      await clients.setUpAdmin(kept, [...SCOPES], true, AUTHOR);
  } catch {
    const credential = newCredential();
    await clients.setUpAdmin(credential, [...SCOPES], true, AUTHOR);
    // A file that is written over would keep its mode.
    await rm(file, { force: true });
    await writeFile(file, `${credential}\n`, { mode: 0o600, flush: true });
  }
}

async function keepActiveKey(service: Service, algorithm: AlgorithmName | undefined): Promise<void> {
  const { activateKey, createKey } = await import('../keys/keys.js');
  const { set, active } = service.mirror.get(DEFAULT_SET);
  if (active && (algorithm ?? active.algorithm) === active.algorithm) return;
  // The key comes first, so that an algorithm that the token lacks is not remembered.
  const { key } = await createKey(service, DEFAULT_SET, { algorithm }, AUTHOR);
  if (algorithm)
    await service.editor.editSet(set.id, AUTHOR, (current, moment) =>
      updateSet(current, { algorithm }, moment, { startedAt: 0, servedAt: 0 }),
    );
  await activateKey(service, key.id, true, AUTHOR);
}

function greeting({ listeners }: Server, credentialFile: string): string {
  const http = listeners.get('http');
  const socket = http?.options.address.path;
  const url = `${http?.options.tls ? 'https' : 'http'}://${socket ? 'localhost' : (http?.address ?? '')}`;
  const curl = (path: string): string =>
    `curl ${socket ? `--unix-socket ${shellQuoted(socket)} ` : ''}${shellQuoted(url + path)}`;
  return `
Keyturn is running on SoftHSM, for development only.
  REST and Connect  ${socket ? printable(`unix:${socket}`) : url}
  Console           ${url}/console
  gRPC              ${listeners.get('grpc')?.address ?? 'off'}

Try it in another terminal:
  export KEYTURN_TOKEN=$(cat ${shellQuoted(credentialFile)})
  ${curl('/api/v1/sign')} -H "Authorization: Bearer $KEYTURN_TOKEN" -d '{"claims":{"sub":"user-1"}}'
  ${curl('/api/v1/admin/signing-keys')} -H "Authorization: Bearer $KEYTURN_TOKEN"
  ${curl('/.well-known/jwks.json')}

`;
}

export function devCommand(): Command {
  const own = [
    flag('--data-dir <directory>', 'where the token, the database and admin-token are kept').default(
      '.keyturn',
    ),
    flag('--algorithm <name>', 'the algorithm of the active key (default: as last time, or RS256)').choices(
      ALGORITHM_NAMES,
    ),
  ];
  return withFlags(new Command('dev'), [...own, ...hsmFlags(), ...serverFlags()])
    .description('run on a SoftHSM token of its own, with a key and a credential ready')
    .addHelpText('after', '\nExample:\n  keyturn dev --algorithm ES256')
    .action(async (flags: Flags, command: Command) => {
      await mkdir(flags.dataDir, { recursive: true, mode: 0o700 }).catch((error: unknown) => {
        throw new ConfigError(
          `cannot use --data-dir ${quote(flags.dataDir)}: ${systemCodeOf(error) ?? messageOf(error)}`,
        );
      });
      claimDirectory(flags.dataDir);
      lockDirectory(flags.dataDir);
      // Absolute, since the other terminal may be in another directory.
      const credentialFile = resolve(flags.dataDir, DEV_FILES.credential);
      const [token, { runService }] = await Promise.all([
        openSoftHsmToken(flags.dataDir, 'keyturn-dev'),
        import('./run-service.js'),
      ]);
      await runService({
        command,
        database: join(flags.dataDir, DEV_FILES.database),
        create: true,
        hsm: { ...token, ...hsmOptions(flags) },
        maxStaleness: 0,
        async prepare(service) {
          await keepCredential(service, credentialFile);
          await keepActiveKey(service, flags.algorithm);
        },
        announce: (server) => void process.stderr.write(greeting(server, credentialFile)),
      });
    });
}
