import { constants, createPublicKey, verify, type VerifyKeyObjectInput } from 'node:crypto';
import type pkcs11js from 'pkcs11js';
import { ALGORITHMS, CURVES, type Algorithm } from '../../core/algorithms.js';
import type { BoundKey } from '../protocol.js';
import { fixedWidth } from './bytes.js';
import { refusal } from './faults.js';
import { dataToSign, signingMechanism } from './mechanisms.js';

const output = Buffer.allocUnsafe(2048);

export const MISMATCH = refusal(
  "the token's signature does not match the published public key: the private key differs, or the token is faulty",
);

/** A private key's handle, with the public key that its signatures are held against. */
export class SigningKey {
  readonly algorithm: Algorithm;
  private readonly handle: Buffer;
  private readonly mechanism: pkcs11js.Mechanism;
  private readonly verifier: VerifyKeyObjectInput;
  private readonly signatureBytes: number;

  constructor({ algorithm, handle, publicKey }: BoundKey) {
    this.algorithm = ALGORITHMS[algorithm];
    this.handle = Buffer.from(handle, 'hex');
    this.mechanism = signingMechanism(this.algorithm);
    this.verifier = {
      key: createPublicKey({ key: publicKey, format: 'jwk' }),
      dsaEncoding: 'ieee-p1363',
      ...(this.algorithm.scheme === 'pss' && {
        padding: constants.RSA_PKCS1_PSS_PADDING,
        saltLength: constants.RSA_PSS_SALTLEN_DIGEST,
      }),
    };
    this.signatureBytes =
      publicKey.kty === 'RSA' ? Buffer.byteLength(publicKey.n, 'base64url') : 2 * CURVES[publicKey.crv].bytes;
  }

  /** Returns the signature in base64url, unchecked. */
  sign(lib: pkcs11js.PKCS11, session: Buffer, input: string): string {
    lib.C_SignInit(session, this.mechanism, this.handle);
    const raw = lib.C_Sign(session, dataToSign(this.algorithm, input), output);
    if (raw.length === this.signatureBytes) return raw.toString('base64url');
    const signature = this.widened(raw).toString('base64url');
    // How it was cut short is a guess.
    if (!this.verifies(input, signature)) throw MISMATCH;
    return signature;
  }

  verifies(input: string, signature: string): boolean {
    return verify(
      this.algorithm.hash,
      Buffer.from(input),
      this.verifier,
      Buffer.from(signature, 'base64url'),
    );
  }

  /** PKCS#11 lets a token drop leading zeros; JWS does not. */
  private widened(raw: Buffer): Buffer {
    if (this.algorithm.scheme !== 'ecdsa') return fixedWidth(raw, this.signatureBytes);
    const halves = [raw.subarray(0, raw.length / 2), raw.subarray(raw.length / 2)];
    return Buffer.concat(halves.map((half) => fixedWidth(half, this.signatureBytes / 2)));
  }
}
