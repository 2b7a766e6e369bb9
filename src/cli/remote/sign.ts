import type { Command } from 'commander';
import { parseClaims } from '../../core/jwt/claims.js';
import { printable, quote } from '../../core/text.js';
import { usage } from '../exit.js';
import { keySetFlag, listFlag, remoteCommand, result, textFlag } from './command.js';
import { nameOf, readText, STDIN } from '../input.js';

interface Flags {
  keySet?: string;
  ttl?: string;
  typ?: string;
  sub?: string;
  aud?: string[];
  claim?: string[];
  claims?: string;
}

type Claim = [name: string, value: string | string[]];

function claimsInFlags({ sub, aud, claim = [] }: Flags): Claim[] {
  const claims = claim.map((pair): Claim => {
    const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (name === undefined) throw usage(`--claim ${quote(pair)} must be NAME=TEXT`);
    if (/^(exp|nbf|iat)$/.test(name))
      throw usage(`--claim makes a string, and ${name} is a number; use --claims`);
    return [name, value];
  });
  if (aud) claims.unshift(['aud', aud.length === 1 ? aud.join() : aud]);
  if (sub !== undefined) claims.unshift(['sub', sub]);
  return claims;
}

async function claimsDocument(
  flags: Flags,
  file: string,
  needed: boolean,
): Promise<{ what: string; text: string }> {
  if (flags.claims !== undefined) {
    if (file) throw usage('give either --claims or a file, not both');
    return { what: '--claims', text: flags.claims.trim() };
  }
  if (file.startsWith('{')) throw usage('the argument is the name of a file; pass JSON with --claims');
  if (!file && !needed) return { what: 'the claims', text: '{}' };
  if (!file && process.stdin.isTTY)
    throw usage('there are no claims; pass --sub, --claims or a file, or pipe them in');
  return { what: nameOf(file || STDIN), text: await readText(file || STDIN) };
}

/** The document's own text goes to the server, so that no number passes through a double here. */
async function claimsJson(flags: Flags, file: string): Promise<string> {
  const added = claimsInFlags(flags);
  const { what, text } = await claimsDocument(flags, file, added.length === 0);
  const names = new Set(Object.keys(parseClaims(what, text)));
  const own = names.size > 0 ? [text.slice(1, -1)] : [];
  const members = added.map(([name, value]) => {
    if (names.has(name)) throw usage(`the claim ${quote(name)} is given twice; give it once`);
    names.add(name);
    return `${JSON.stringify(name)}:${JSON.stringify(value)}`;
  });
  return `{${[...own, ...members].join(',')}}`;
}

export function signCommand(): Command {
  return remoteCommand<Flags>({
    usage: 'sign [file]',
    description: 'sign claims from flags, a JSON file or standard input, and print the JWT',
    flags: [
      textFlag('--sub <subject>', 'the sub claim'),
      listFlag('--aud <audience>', 'the aud claim'),
      listFlag('--claim <name=text>', 'a claim whose value is a string'),
      textFlag('--claims <json>', 'claims as a JSON object, in place of a file'),
      textFlag('--ttl <duration>', "the lifetime, such as 15m (default: the set's default_ttl)"),
      textFlag('--typ <type>', 'the typ header (default: JWT)'),
      keySetFlag(),
    ],
    examples: [
      'keyturn sign --sub user-1 --aud api --ttl 5m',
      'keyturn sign claims.json',
      `echo '{"admin":true}' | keyturn sign - --sub user-1    # beside flags, - names standard input`,
    ],
    async run(api, flags, file) {
      const { keySet, ttl, typ } = flags;
      const request = { claims_json: await claimsJson(flags, file), key_set: keySet, ttl, typ };
      return result(await api.call<{ token: string }>('POST', '/api/v1/sign', request), ({ token }) =>
        printable(token),
      );
    },
  });
}
