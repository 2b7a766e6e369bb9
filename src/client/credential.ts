import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { systemCodeOf } from '../core/errors.js';
import { decodeText } from '../core/text.js';
import { invalid } from './checks.js';
import type { ClientOptions } from './types.js';

/** grpc-js would repeat a value that it refuses. */
const HEADER_VALUE = /^[\x21-\x7e]+$/;

function readCredential(path: string): string {
  let credential: string;
  try {
    credential = decodeText('it', readFileSync(path)).trim();
  } catch (error) {
    // Without the path, which may be a credential given in the wrong option.
    throw invalid(`credentialFile cannot be read: ${systemCodeOf(error) ?? 'it is not text'}`);
  }
  if (HEADER_VALUE.test(credential)) return credential;
  throw invalid('credentialFile must hold the credential and nothing else');
}

function followFile(path: string): () => string {
  let last = readCredential(path);
  // For every request: that costs a twentieth of sending it, and a file's times can miss a quick change.
  return () => {
    try {
      last = readCredential(path);
    } catch {
      // A file that is being replaced is missing or empty for a moment.
    }
    return last;
  };
}

/** Gives the credential to send now. Undefined for a client that has none. */
export function credentialSource(
  credential: ClientOptions['credential'],
  file: ClientOptions['credentialFile'],
): (() => string) | undefined {
  if (file !== undefined) {
    if (credential !== undefined) throw invalid('give either credential or credentialFile, not both');
    if (typeof file !== 'string') throw invalid('credentialFile must be a path');
    return followFile(resolve(file));
  }
  if (credential === undefined) return undefined;
  const trimmed = typeof credential === 'string' ? credential.trim() : '';
  if (HEADER_VALUE.test(trimmed)) return () => trimmed;
  throw invalid('credential must be a string that holds the credential and nothing else');
}
