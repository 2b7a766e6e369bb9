import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { decodeText } from '../../core/text.js';
import { usage } from '../exit.js';
import { nameOf, readBytes } from '../input.js';

async function ask(): Promise<string> {
  // A terminal with no output, so that nothing is echoed.
  const lines = createInterface({ input: process.stdin, terminal: true });
  process.stderr.write('Passphrase: ');
  const [answer] = (await Promise.race([once(lines, 'line'), once(lines, 'close')])) as (
    string | undefined
  )[];
  lines.close();
  process.stderr.write('\n');
  if (answer === undefined) throw new Error('nothing was imported');
  return answer;
}

/** From the file's first line, KEYTURN_PASSPHRASE or the terminal. Never from a flag, which process lists show. */
export function passphraseFrom(file: string | undefined): () => Promise<string> {
  const variable = process.env.KEYTURN_PASSPHRASE;
  // So that no child process has it.
  delete process.env.KEYTURN_PASSPHRASE;
  return async () => {
    if (file !== undefined) return decodeText(nameOf(file), await readBytes(file)).replace(/\r?\n[^]*/, '');
    if (variable) return variable;
    if (process.stdin.isTTY) return ask();
    throw usage(
      'the key is encrypted; give its passphrase in --passphrase-file or KEYTURN_PASSPHRASE, or use a terminal',
    );
  };
}
