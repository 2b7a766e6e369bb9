import { Option, type Command } from 'commander';
import type { Signer } from '../../api/resources.js';
import { checkClaimValues } from '../../core/jwt/claim-values.js';
import { parseClaims } from '../../core/jwt/claims.js';
import { printable } from '../../core/text.js';
import { usage } from '../exit.js';
import type { Api } from './api.js';
import { keySetFlag, remoteCommand, result, textFlag } from './command.js';
import { details } from './format.js';
import { readBytes, readText, STDIN } from '../input.js';

interface Flags {
  keySet?: string;
  header?: string;
  detached?: boolean;
}

/** The fields for SignJws, and the first two segments of the JWS to print. */
interface Input {
  fields: Record<string, string>;
  segments: string[];
}

async function givenInput(file: string): Promise<Input> {
  const text = await readText(file);
  return { fields: { signing_input: text }, segments: text.split('.') };
}

async function builtInput(
  api: Api,
  { keySet, detached }: Flags,
  header: string,
  file: string,
): Promise<Input> {
  const given = parseClaims('--header', header);
  checkClaimValues(given);
  if (given.b64 === false && !detached) throw usage('with "b64": false, pass --detached');
  const payload = (await readBytes(file)).toString('base64url');
  const { alg, kid } = (await api.get<Signer>('/api/v1/signer', { key_set: keySet })).body;
  const segment = Buffer.from(JSON.stringify({ alg, kid, ...given })).toString('base64url');
  const fields: Input['fields'] =
    given.b64 === false ? { protected_header: segment, payload } : { signing_input: `${segment}.${payload}` };
  return { fields, segments: [segment, payload] };
}

export function signerCommand(): Command {
  return remoteCommand<Flags>({
    usage: 'signer',
    description: 'show the kid and alg to put in a header now',
    flags: [keySetFlag()],
    examples: ['keyturn signer --key-set login --json'],
    async run(api, { keySet }) {
      const answer = await api.get<Signer>('/api/v1/signer', { key_set: keySet });
      return result(answer, ({ kid, alg, refresh_after }) => details({ kid, alg, refresh_after }));
    },
  });
}

export function signJwsCommand(): Command {
  return remoteCommand<Flags>({
    usage: 'sign-jws [file]',
    description: 'sign base64url(header).base64url(payload) from a file or standard input, and print the JWS',
    flags: [
      textFlag(
        '--header <json>',
        'the header, to which alg and kid are added; the input is then the payload, byte for byte',
      ),
      new Option('--detached', 'leave the payload out of the JWS'),
      keySetFlag(),
    ],
    examples: [
      'keyturn sign-jws signing-input.txt',
      `keyturn sign-jws event.json --key-set events --header '{"typ":"secevent+jwt"}'`,
    ],
    async run(api, flags, argument) {
      if (!argument && process.stdin.isTTY)
        throw usage('there is nothing to sign; pass a file, or pipe it in');
      const file = argument || STDIN;
      const { fields, segments } = await (flags.header
        ? builtInput(api, flags, flags.header, file)
        : givenInput(file));
      const request = { ...fields, key_set: flags.keySet };
      const answer = await api.call<{ signature: string }>('POST', '/api/v1/sign-jws', request);
      const [header, payload] = segments;
      return result(answer, ({ signature }) =>
        printable([header, flags.detached ? '' : payload, signature].join('.')),
      );
    },
  });
}
