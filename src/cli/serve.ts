import { Command } from 'commander';
import { databaseFlag, flag, milliseconds, withFlags } from './flags.js';
import {
  hsmFlags,
  hsmOptions,
  tokenFlags,
  tokenOptions,
  type HsmFlags,
  type TokenFlags,
} from './hsm-flags.js';
import { serverFlags, type ServerFlags } from './server-flags.js';

type Flags = ServerFlags & TokenFlags & HsmFlags & { database: string; maxStaleness: number };

const EXAMPLE = `
The PIN comes from the file that pin-source names, or from KEYTURN_PIN.

Example:
  keyturn serve --database /var/lib/keyturn/keyturn.db \\
    --pkcs11 'pkcs11:token=prod?module-path=/usr/lib/softhsm/libsofthsm2.so&pin-source=/run/secrets/pin'`;

export function serveCommand(): Command {
  const staleness = flag(
    '--max-staleness <duration>',
    'how long a replica signs without hearing from PostgreSQL',
  )
    .argParser(milliseconds)
    .default(60_000, '60s');
  return withFlags(new Command('serve'), [
    databaseFlag(),
    staleness,
    ...tokenFlags(),
    ...hsmFlags(),
    ...serverFlags(),
  ])
    .description('run the service')
    .addHelpText('after', EXAMPLE)
    .action(async (flags: Flags, command: Command) => {
      const hsm = { ...tokenOptions(flags), ...hsmOptions(flags) };
      const { runService } = await import('./run-service.js');
      await runService({
        command,
        database: flags.database,
        create: false,
        hsm,
        maxStaleness: flags.maxStaleness,
      });
    });
}
