import { Option, type Command } from 'commander';
import type { Verification } from '../../api/resources.js';
import type { Reason } from '../../core/ledger/reasons.js';
import { quote } from '../../core/text.js';
import { EXIT, usage } from '../exit.js';
import { note } from '../terminal.js';
import { keySetFlag, remoteCommand, result, textFlag } from './command.js';
import { indented } from './format.js';
import { readText, STDIN } from '../input.js';
import type { Expectations, Verdict } from './verdict.js';

/** Standard output gets the claims of a valid JWT, and nothing of any other. */
function showVerdict(verdict: Verdict): string {
  if (!verdict.valid) throw new Error(`the JWT is not valid: ${verdict.message}`);
  note(`The JWT is valid. Its header is ${JSON.stringify(verdict.header)}`);
  return indented(verdict.claims);
}

const EXPLANATIONS: Partial<Record<string, string>> = {
  malformed: 'it is not three parts in strict base64url, with a header and claims that Keyturn would sign',
  unknown_key: "its key is not published in any set that this client's policy allows",
  key_revoked: 'its key was revoked',
  bad_signature: 'its key did not sign this, or it was changed since',
  expired: 'its exp has passed',
  not_recorded: 'the signature is good, but the ledger has no row: it is forged, or a restore lost the row',
  revoked: 'it was withdrawn; keyturn audit --action jwts.revoked says why',
  not_yet_valid: 'its nbf is still to come',
  wrong_audience: 'its aud does not hold that audience',
} satisfies Record<Reason, string>;

function showVerification({ valid, reason = '', claims = {}, recorded, key_set }: Verification): string {
  if (!valid) throw new Error(`the JWT is not valid (${reason}): ${EXPLANATIONS[reason] ?? 'see the docs'}`);
  if (key_set !== undefined) note(`It is signed by key set ${quote(key_set)}.`);
  note(`The JWT is valid, and the ledger has ${recorded ? 'its row' : 'no row for it'}.`);
  return indented(claims);
}

export function verifyCommand(): Command {
  return remoteCommand<Expectations & { online?: boolean }>({
    usage: 'verify [file]',
    description: 'check a JWT from a file or standard input against the JWKS, and say why it fails',
    flags: [
      keySetFlag(),
      textFlag('--aud <audience>', 'require this audience'),
      textFlag('--iss <issuer>', 'require this issuer'),
      new Option('--online', 'ask Keyturn, which knows the ledger; needs the scope verify').conflicts([
        'keySet',
        'iss',
      ]),
    ],
    examples: ['keyturn sign --sub user-1 | keyturn verify', 'keyturn verify jwt.txt --aud api --json'],
    async run(api, expected, file) {
      if (/^eyJ[\w-]+\.[\w-]+\./.test(file)) {
        throw usage('other users can read a command line, so pipe the JWT in or name a file that holds it');
      }
      if (!file && process.stdin.isTTY) note('Paste the JWT, then press Enter and Ctrl-D.');
      const token = (await readText(file || STDIN)).replace(/^Bearer +/i, '');
      if (expected.online) {
        const answer = await api.call<Verification>('POST', '/api/v1/verify', {
          token,
          audience: expected.aud,
        });
        if (!answer.body.valid) process.exitCode = EXIT.failure;
        return result(answer, showVerification);
      }
      const verdict = await (await import('./verdict.js')).judge(api, token, expected);
      if (!verdict.valid) process.exitCode = EXIT.failure;
      return { json: JSON.stringify(verdict), plain: () => showVerdict(verdict) };
    },
  });
}
