import type pkcs11js from 'pkcs11js';
import { ALGORITHMS, CURVES, PARAMETER_SETS, type Algorithm } from '../../core/keys/algorithms.js';
import type { PublicKey } from '../../core/keys/jwk.js';
import type { BoundKey } from '../protocol.js';
import { signatureCheck, type SignatureCheck } from '../signature.js';
import { fixedWidth } from './bytes.js';
import { refusal } from './faults.js';
import { optimise } from './optimiser.js';
import { dataToSign, withParameters } from './mechanisms.js';

/** Some modules ask for more room than they fill. */
const ROOMY_BYTES = 2048;

/** The bindings' asynchronous calls keep no hold on their buffers, and would sign freed memory after a collection. */
const held = new Set<Buffer[]>();

export const MISMATCH = refusal(
  "the token's signature does not match the published public key: the private key differs, or the token is faulty",
  'failed_precondition',
  'to make signatures that verify under the public key that it shows',
);

function signatureBytes(key: PublicKey): number {
  if (key.kty === 'AKP') return PARAMETER_SETS[key.alg].signatureBytes;
  return key.kty === 'RSA' ? Buffer.byteLength(key.n, 'base64url') : 2 * CURVES[key.crv].bytes;
}

/** An input has one character for each byte. */
function bytesOf(input: string): Buffer {
  return Buffer.from(input, 'latin1');
}

/** A private key's handle, with the public key that its signatures are held against. */
export class SigningKey {
  readonly algorithm: Algorithm;
  private readonly handle: Buffer;
  private readonly hashing: boolean;
  private readonly mechanism: pkcs11js.Mechanism;
  private readonly check: SignatureCheck;
  private readonly signatureBytes: number;
  private readonly output: Buffer;

  constructor({ algorithm, handle, publicKey, hashing, exactOutput }: BoundKey) {
    // ML-DSA in JavaScript takes ten times as long without.
    if (publicKey.kty === 'AKP') optimise();
    this.algorithm = ALGORITHMS[algorithm];
    this.handle = Buffer.from(handle, 'hex');
    this.hashing = hashing;
    this.mechanism = withParameters(this.algorithm, hashing);
    this.check = signatureCheck(algorithm, publicKey);
    this.signatureBytes = signatureBytes(publicKey);
    this.output = Buffer.allocUnsafe(Math.max(this.signatureBytes, exactOutput ? 0 : ROOMY_BYTES));
  }

  /** Returns the signature in base64url, unchecked. */
  sign(lib: pkcs11js.PKCS11, session: Buffer, input: string): string {
    this.begin(lib, session);
    return this.encode(lib.C_Sign(session, this.data(input), this.output), input);
  }

  begin(lib: pkcs11js.PKCS11, session: Buffer): void {
    lib.C_SignInit(session, this.mechanism, this.handle);
  }

  /** The rest of `sign`, with this thread left free. */
  async finishOnPool(lib: pkcs11js.PKCS11, session: Buffer, input: string): Promise<string> {
    const buffers: [Buffer, Buffer] = [this.data(input), Buffer.allocUnsafe(this.output.length)];
    held.add(buffers);
    try {
      return this.encode(await lib.C_SignAsync(session, ...buffers), input);
    } finally {
      held.delete(buffers);
    }
  }

  verifies(input: string, signature: string): boolean {
    return this.check(bytesOf(input), Buffer.from(signature, 'base64url'));
  }

  private data(input: string): Buffer {
    return dataToSign(this.algorithm, this.hashing, bytesOf(input));
  }

  private encode(raw: Buffer, input: string): string {
    if (raw.length === this.signatureBytes) return raw.toString('base64url');
    const signature = this.widened(raw).toString('base64url');
    // How it was cut short is a guess.
    if (!this.verifies(input, signature)) throw MISMATCH;
    return signature;
  }

  /** PKCS#11 lets a token drop leading zeros; JWS does not. */
  private widened(raw: Buffer): Buffer {
    if (this.algorithm.scheme !== 'ecdsa') return fixedWidth(raw, this.signatureBytes);
    const halves = [raw.subarray(0, raw.length / 2), raw.subarray(raw.length / 2)];
    return Buffer.concat(halves.map((half) => fixedWidth(half, this.signatureBytes / 2)));
  }
}
