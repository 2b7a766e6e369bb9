import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { messageOf, systemCodeOf } from '../core/errors.js';
import { redact } from '../core/secrets.js';
import { printable } from '../core/text.js';

/** Writes a command's result. A reader that has had enough, such as `head`, is no failure unless it is `shownOnce`. */
export async function print(text: string, { shownOnce = false } = {}): Promise<void> {
  const error = await new Promise((resolve) =>
    process.stdout.once('error', resolve).write(`${text}\n`, resolve),
  );
  if (error && (shownOnce || systemCodeOf(error) !== 'EPIPE')) {
    throw new Error(`the command succeeded, but its output could not be written: ${messageOf(error)}`);
  }
}

/** One line for people, on standard error. */
export function note(message: string): void {
  process.stderr.write(`${printable(redact(message))}\n`);
}

export function warn(message: string): void {
  note(`keyturn: warning: ${message}`);
}

/** Returns only on a yes. */
export async function confirm(consequence: string): Promise<void> {
  if (!process.stdin.isTTY) {
    throw new Error(
      `${consequence} There is no terminal to ask on, so nothing was changed; pass --yes to go ahead.`,
    );
  }
  note(consequence);
  process.stderr.write('Go ahead? [y/N] ');
  const lines = createInterface({ input: process.stdin });
  const [answer = ''] = (await Promise.race([once(lines, 'line'), once(lines, 'close')])) as string[];
  lines.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new Error('nothing was changed');
}

export function shellQuoted(text: string): string {
  return /^[\w.:/@+=-]+$/.test(text) ? text : `'${printable(text).replaceAll("'", "'\\''")}'`;
}
