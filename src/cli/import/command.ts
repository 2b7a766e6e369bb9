import { createPrivateKey } from 'node:crypto';
import { Command, Option } from 'commander';
import { algorithmFor, thumbprint } from '../../core/keys/jwk.js';
import { checkStrength } from '../../hsm/strength.js';
import { isBarePrivateKey } from '../../core/secrets.js';
import { NO_LOG } from '../../core/log.js';
import { checkIdentifier, printable } from '../../core/text.js';
import { parseObjectId } from '../../hsm/key-names.js';
import { publicKeyOf, unmarked } from '../../hsm/key-objects.js';
import { HSM_DEFAULTS } from '../../hsm/options.js';
import type { Imported, ImportArgs } from '../../hsm/protocol.js';
import { usage } from '../exit.js';
import { withFlags } from '../flags.js';
import {
  hsmFlags,
  startOnce,
  tokenFlags,
  tokenOptions,
  type HsmFlags,
  type TokenFlags,
} from '../hsm-flags.js';
import { nameOf, readBytes } from '../input.js';
import { note, print, shellQuoted } from '../terminal.js';
import { IMPORTABLE, readKeyFile, type KeyFile } from './key-file.js';
import { passphraseFrom } from './passphrase.js';

interface Flags extends TokenFlags, Pick<HsmFlags, 'hsmTimeout'> {
  label: string;
  objectId?: string;
  passphraseFile?: string;
  unwrap?: boolean;
  json?: boolean;
}

const HELP = `
The key becomes sensitive and not extractable. It goes straight to the token, never through Keyturn's API.
The passphrase of an encrypted key comes from --passphrase-file, KEYTURN_PASSPHRASE or the terminal.

Example:
  keyturn import signer.pem --label signer-2025 --pkcs11 'pkcs11:token=prod?module-path=/usr/lib/softhsm/libsofthsm2.so&pin-source=/run/secrets/pin'`;

async function argumentsFor(what: string, { key, alg }: KeyFile, flags: Flags): Promise<ImportArgs> {
  const publicKey = publicKeyOf(key);
  if (!publicKey || publicKey.kty === 'AKP')
    throw usage(`${what} holds a key of an unsupported type; ${IMPORTABLE}`);
  await checkStrength(publicKey);
  // By way of its numbers, so that a token meets no spelt-out curve or other rare form.
  const plain = createPrivateKey({ key: unmarked(key).export({ format: 'jwk' }), format: 'jwk' });
  // A key that comes again gets the same id, and so is noticed.
  const usualId = Buffer.from(await thumbprint(publicKey), 'base64url').toString('hex', 0, 16);
  return {
    objectId: parseObjectId(flags.objectId ?? '', '--object-id') || usualId,
    objectLabel: flags.label,
    algorithm: algorithmFor(publicKey, key.asymmetricKeyType === 'rsa-pss' ? 'PS256' : 'RS256', alg),
    publicKey,
    pkcs8: plain.export({ type: 'pkcs8', format: 'der' }).toString('base64'),
    methods: flags.unwrap ? ['unwrapping'] : ['creation', 'unwrapping'],
  };
}

async function report(
  { method, objectId, objectLabel }: Imported,
  known: object,
  json: boolean,
): Promise<void> {
  const request = Object.entries({ label: objectLabel, object_id: objectId, ...known }).filter(
    ([, value]) => value,
  );
  if (json) return print(printable(JSON.stringify({ ...Object.fromEntries(request), method })));
  note(`The key is in the token, by ${method}, and signs. It is only as secret as its old copies.`);
  note('Adopt it, with the --kid and --algorithm that verifiers know it by:');
  const words = request.map(([name, value]) => `--${name.replace('_', '-')}=${shellQuoted(value)}`);
  await print(printable(`keyturn keys adopt ${words.join(' ')}`));
}

async function run(file: string, flags: Flags): Promise<void> {
  const [options, passphrase] = [tokenOptions(flags), passphraseFrom(flags.passphraseFile)];
  checkIdentifier('--label', flags.label, 1024);
  if (file.includes('-----BEGIN') || file.startsWith('{') || isBarePrivateKey(file))
    throw usage('other users can read a command line, so pipe the key in or name a file that holds it');
  const read = await readKeyFile(nameOf(file), await readBytes(file), passphrase);
  const args = await argumentsFor(nameOf(file), read, flags);

  const [{ Hsm }, { importKey }] = await Promise.all([
    import('../../hsm/hsm.js'),
    import('../../hsm/importer.js'),
  ]);
  const hsm = new Hsm({ ...HSM_DEFAULTS, ...options, sessions: 1, timeout: flags.hsmTimeout }, NO_LOG);
  try {
    await startOnce(hsm);
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
      process.on(signal, () => note('keyturn: finishing first, so that no half of a key stays in the token'));
    const isStated = read.alg !== undefined || read.key.asymmetricKeyType === 'rsa-pss';
    const known = { kid: read.kid, algorithm: isStated ? args.algorithm : undefined };
    await report(await importKey(hsm, args), known, flags.json ?? false);
  } finally {
    await hsm.close();
  }
}

export function importCommand(): Command {
  return withFlags(new Command('import'), [
    new Option('--label <label>', 'the CKA_LABEL to give the key').makeOptionMandatory(),
    new Option('--object-id <hex>', 'its CKA_ID (default: from its thumbprint)'),
    new Option('--passphrase-file <file>', 'holds the passphrase of an encrypted key'),
    new Option('--unwrap', 'send the key encrypted, even if the token would take it in the clear'),
    ...tokenFlags(),
    ...hsmFlags().filter(({ long }) => long === '--hsm-timeout'),
    new Option('--json', 'print JSON, for scripts'),
  ])
    .argument('<file>', 'PEM, DER or JWK; - for standard input')
    .description('put a private key into a token, ready for "keys adopt"')
    .addHelpText('after', HELP)
    .action(run);
}
