import { createReadStream } from 'node:fs';
import { ConfigError, messageOf, systemCodeOf } from '../core/errors.js';
import { MAX_REQUEST_BYTES } from '../core/limits.js';
import { decodeText, quote } from '../core/text.js';
import { usage } from './exit.js';

export const STDIN = '-';

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a directory',
  EACCES: 'permission denied',
};

export function nameOf(file: string): string {
  return file === STDIN ? 'standard input' : `the file ${quote(file)}`;
}

/** A file or standard input. */
export async function readBytes(file: string, what = nameOf(file)): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of (file === STDIN
      ? process.stdin
      : createReadStream(file)) as AsyncIterable<Buffer>) {
      if ((size += chunk.length) > MAX_REQUEST_BYTES) throw new Error('it is larger than 4 MiB');
      chunks.push(chunk);
    }
  } catch (error) {
    const code = systemCodeOf(error);
    throw usage(`cannot read ${what}: ${code ? (REASONS[code] ?? code) : messageOf(error)}`);
  }
  return Buffer.concat(chunks);
}

/** In whatever encoding an editor saved it, without the space around it. */
export async function readText(file: string, what = nameOf(file)): Promise<string> {
  const text = decodeText(what, await readBytes(file, what)).trim();
  if (text === '') throw usage(`${what} is empty`);
  return text;
}

/** A file that a flag or variable names. */
export function readSetting(file: string, what: string): Promise<string> {
  return readText(file, what).catch((error: unknown) => {
    throw new ConfigError(messageOf(error));
  });
}
