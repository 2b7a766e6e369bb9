import type { Command } from 'commander';
import { EXIT, usage } from '../exit.js';
import { note } from '../terminal.js';
import { keySetFlag, remoteCommand, textFlag } from './command.js';
import { indented } from './format.js';
import { readText, STDIN } from './input.js';
import type { Expectations, Verdict } from './verdict.js';

/** Standard output gets the claims of a valid JWT, and nothing of any other. */
function showVerdict(verdict: Verdict): string {
  if (!verdict.valid) throw new Error(`the JWT is not valid: ${verdict.message}`);
  note(`The JWT is valid. Its header is ${JSON.stringify(verdict.header)}`);
  return indented(verdict.claims);
}

export function verifyCommand(): Command {
  return remoteCommand<Expectations>({
    usage: 'verify [file]',
    description: 'check a JWT from a file or standard input against the JWKS, and say why it fails',
    flags: [
      keySetFlag(),
      textFlag('--aud <audience>', 'require this audience'),
      textFlag('--iss <issuer>', 'require this issuer'),
    ],
    examples: ['keyturn sign --sub user-1 | keyturn verify', 'keyturn verify jwt.txt --aud api --json'],
    async run(api, expected, file) {
      if (/^eyJ[\w-]+\.[\w-]+\./.test(file)) {
        throw usage('other users can read a command line, so pipe the JWT in or name a file that holds it');
      }
      if (!file && process.stdin.isTTY) note('Paste the JWT, then press Enter and Ctrl-D.');
      const [jwt, { judge }] = await Promise.all([readText(file || STDIN), import('./verdict.js')]);
      const verdict = await judge(api, jwt.replace(/^Bearer +/i, ''), expected);
      if (!verdict.valid) process.exitCode = EXIT.failure;
      return { json: JSON.stringify(verdict), plain: () => showVerdict(verdict) };
    },
  });
}
