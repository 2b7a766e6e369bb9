import { failedPrecondition, hasCode } from '../core/errors.js';
import type { Hsm } from './hsm.js';
import type { FoundPair, ObjectName } from './protocol.js';
import { checkStrength } from './strength.js';

async function checkAdoptable(pair: FoundPair): Promise<FoundPair> {
  await checkStrength(pair.publicKey);
  if (pair.sensitive !== false || pair.extractable === false) return pair;
  throw failedPrecondition(
    'the private key is not sensitive, so anyone with the PIN can read it; set CKA_SENSITIVE on it',
  );
}

/** The pair under the first of the names that the token has. Throws if it is not fit to be adopted. */
export async function findExisting(
  hsm: Hsm,
  [name = {}, ...others]: Partial<ObjectName>[],
): Promise<FoundPair> {
  try {
    return await checkAdoptable(await hsm.inspect(name));
  } catch (error) {
    if (others.length > 0 && hasCode(error, 'not_found')) return findExisting(hsm, others);
    throw error;
  }
}
