import { hash, randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { systemCodeOf } from '../../core/errors.js';
import { isJsonObject } from '../../core/json.js';
import type { PublicKey } from '../../core/keys/jwk.js';
import { quote } from '../../core/text.js';
import { publicKeyPem } from '../../hsm/key-objects.js';

export interface PemChanges {
  added: string[];
  removed: string[];
  /** Names that a key needs, and that another's file has. */
  blocked: string[];
  /** Files that somebody else has changed or written, of keys that are no longer published. */
  stale: string[];
}

/** By name, the SHA-256 of each file that was written, or null for another's file under a key's name. */
type Written = Map<string, unknown>;

const LONGEST_STEM = 200;

/** A kid is anybody's text, so all that a path, a shell or a configuration file could read is percent-encoded. */
export function pemFileName(kid: string): string {
  const encode = (text: string): string =>
    Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&');
  const stem = kid.replace(/^[.-]|[^\w.-]/gu, encode);
  return `${stem.length > LONGEST_STEM ? `${stem.slice(0, 100)}+${hash('sha256', kid)}` : stem}.pem`;
}

function contentOf(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    if (['ENOENT', 'EISDIR'].includes(systemCodeOf(error) ?? '')) return undefined;
    throw error;
  }
}

/** A reader sees the old file or the new one, never a part. */
function replace(directory: string, name: string, content: string): void {
  const draft = join(directory, `.keyturn-${randomUUID()}.tmp`);
  try {
    writeFileSync(draft, content, { flag: 'wx', flush: true });
    renameSync(draft, join(directory, name));
  } finally {
    rmSync(draft, { force: true });
  }
}

function readRecord(path: string): Written {
  const text = contentOf(path) ?? '{}';
  try {
    const record: unknown = JSON.parse(text);
    if (isJsonObject(record)) return new Map(Object.entries(record));
  } catch {
    // Said below.
  }
  throw new Error(`${quote(path)} is damaged; remove it together with the PEM files of its key set`);
}

/** Makes the directory hold one PEM for each key. It removes only files that it wrote, and that are as it wrote them. */
export function syncPemDirectory(
  directory: string,
  keySet: string,
  keys: (PublicKey & { kid: string })[],
): PemChanges {
  const wanted = new Map(keys.map((key) => [pemFileName(key.kid), publicKeyPem(key)]));
  mkdirSync(directory, { recursive: true });
  const recordName = `.keyturn-${encodeURIComponent(keySet)}.json`;
  const before = readRecord(join(directory, recordName));
  const changes: PemChanges = { added: [], removed: [], blocked: [], stale: [] };
  const written: Written = new Map();

  // Removals come first, so that nothing can keep a revoked key. Names come from the directory, not from the record.
  for (const name of readdirSync(directory).filter((each) => before.has(each) || wanted.has(each))) {
    const path = join(directory, name);
    const content = contentOf(path) ?? '';
    if (before.get(name) !== hash('sha256', content)) {
      // It stays in the record, so that its key's revocation does not pass in silence.
      written.set(name, before.get(name) ?? null);
      if (!wanted.has(name)) changes.stale.push(name);
      else if (wanted.get(name) !== content) changes.blocked.push(name);
      wanted.delete(name);
    } else if (wanted.get(name) === content) {
      written.set(name, before.get(name));
      wanted.delete(name);
    } else {
      rmSync(path, { force: true });
      changes.removed.push(name);
    }
  }

  // The record comes before the files, so that an interrupted run leaves none that it does not know.
  for (const [name, pem] of wanted) written.set(name, hash('sha256', pem));
  if (!isDeepStrictEqual(written, before))
    replace(directory, recordName, `${JSON.stringify(Object.fromEntries(written), null, 2)}\n`);
  for (const [name, pem] of wanted) {
    replace(directory, name, pem);
    changes.added.push(name);
  }
  return changes;
}
