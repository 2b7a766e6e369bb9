import { Option, type Command } from 'commander';
import type { Csr, Key } from '../../api/resources.js';
import { checkPublic, publicKeyFields } from '../../core/keys/public-text.js';
import { printable, quote } from '../../core/text.js';
import { fieldsOf, keySetFlag, reasonFlag, remoteCommand, result, textFlag } from './command.js';
import { nameOf, readText, STDIN } from '../input.js';
import { algorithmFlag, keyCommand, kidFlag, showKey } from './key-command.js';
import { KEYS } from './key-lookup.js';

function showPem(pem: string): string {
  return pem.trim().split('\n').map(printable).join('\n');
}

function publishCommand(): Command {
  const until = textFlag('--published-until <time>', 'an RFC 3339 time (default: as for a key retired now)');
  const flags = [keySetFlag(), kidFlag(), algorithmFlag(), until, reasonFlag()];
  return remoteCommand<object>({
    usage: 'publish <file>',
    description: "publish another issuer's public key (PEM, certificate or JWK), to verify only",
    flags,
    examples: ['keyturn keys publish former.pub --kid 2024-01 --published-until 2030-01-31T12:00:00Z'],
    async run(api, given, file) {
      const request = { ...publicKeyFields(nameOf(file), await readText(file)), ...fieldsOf(flags, given) };
      return showKey(api, await api.call('POST', `${KEYS}/publish`, request));
    },
  });
}

/** The commands of `keys` that take or give PEM. */
export function pemCommands(): Command[] {
  return [
    publishCommand(),
    keyCommand<{ certificate?: boolean }>(
      {
        usage: 'pem <id-or-kid>',
        description: "print a key's public half as PEM",
        flags: [new Option('--certificate', 'print its certificate chain instead')],
        examples: ['keyturn keys pem "$KID" --certificate > signer.crt'],
      },
      (_api, key, { certificate }) => {
        const field = certificate ? 'certificate_pem' : 'public_key_pem';
        const pem = key[field];
        if (!pem) throw new Error(`key ${quote(key.kid)} has no ${field}`);
        return { json: JSON.stringify({ [field]: pem }), plain: () => showPem(pem) };
      },
    ),
    keyCommand<{ subject?: string }>(
      {
        usage: 'csr <id-or-kid>',
        description: 'print a certificate request, signed in the token',
        flags: [
          textFlag('--subject <name>', "a distinguished name (default: the set's certificate_subject)"),
          reasonFlag(),
        ],
        examples: [`keyturn keys csr "$KID" --subject 'CN=auth.example.com, O=Example' > signer.csr`],
      },
      async (api, { id }, { subject, reason }) =>
        result(await api.call<Csr>('POST', `${KEYS}/${id}/csr`, { subject, reason }), (csr) =>
          showPem(csr.csr_pem),
        ),
    ),
    keyCommand<{ file: string }>(
      {
        usage: 'set-certificate <id-or-kid>',
        description: 'attach a certificate chain to a key',
        flags: [
          textFlag(
            '--file <file>',
            `the chain as PEM, leaf first; ${STDIN} for standard input`,
          ).makeOptionMandatory(),
          reasonFlag(),
        ],
        examples: ['keyturn keys set-certificate "$KID" --file chain.pem'],
      },
      async (api, { id }, { file, reason }) => {
        const request = { certificate_pem: checkPublic(nameOf(file), await readText(file)), reason };
        return showKey(api, await api.call<Key>('POST', `${KEYS}/${id}/certificate`, request));
      },
    ),
  ];
}
