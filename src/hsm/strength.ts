import { checkPrime } from 'node:crypto';
import { promisify } from 'node:util';
import { failedPrecondition } from '../core/errors.js';
import { MIN_RSA_BITS } from '../core/keys/algorithms.js';
import { integer, rsaBitsOf, type PublicKey } from '../core/keys/jwk.js';

const SMALL_FACTORS_BELOW = 1000n;

async function rsaWeakness(key: PublicKey & { kty: 'RSA' }): Promise<string | undefined> {
  const [bits = 0, modulus, exponent] = [rsaBitsOf(key), integer(key.n), integer(key.e)];
  if (bits < MIN_RSA_BITS) return `RSA of ${bits} bits, under ${MIN_RSA_BITS}`;
  if (exponent < 65_537n) return `its RSA exponent is ${exponent}`;
  for (let factor = 2n; factor < SMALL_FACTORS_BELOW; factor++)
    if (modulus % factor === 0n) return `its RSA modulus has the factor ${factor}`;
  return (await promisify(checkPrime)(modulus))
    ? 'its RSA modulus is a prime, so anyone can sign'
    : undefined;
}

/** OpenSSL takes any 32 bytes for such a key. It checks the points of the other curves itself. */
async function ed25519Weakness(x: string): Promise<string | undefined> {
  const { ed25519 } = await import('@noble/curves/ed25519.js');
  let point;
  try {
    point = ed25519.Point.fromBytes(Buffer.from(x, 'base64url'));
  } catch {
    return 'x is not a point of Ed25519 in its one encoding';
  }
  if (point.isSmallOrder()) return 'its point has a small order, so anyone can sign';
  return point.isTorsionFree() ? undefined : 'its point is outside the group that Ed25519 keys come from';
}

/** Refuses a key from elsewhere that Keyturn would not have made for its weakness. */
export async function checkStrength(key: PublicKey): Promise<void> {
  const weakness =
    key.kty === 'RSA' ? await rsaWeakness(key) : key.kty === 'OKP' && (await ed25519Weakness(key.x));
  if (weakness) throw failedPrecondition(`the key is weak: ${weakness}`);
}
