import { constants, createPublicKey, verify, type VerifyKeyObjectInput } from 'node:crypto';
import type pkcs11js from 'pkcs11js';
import { ALGORITHMS, CURVES, type Algorithm } from '../../core/algorithms.js';
import type { BoundKey } from '../protocol.js';
import { fixedWidth } from './bytes.js';
import { refusal } from './faults.js';
import { dataToSign, signingMechanism } from './mechanisms.js';

/**
 * Checking an ECDSA signature costs more than making one, so a burst is sampled. A module that reconnects behind our
 * back, and so gives a handle to another key, takes longer than this to do it.
 */
const SAMPLE_MS = 10;

const output = Buffer.allocUnsafe(2048);

/** A private key's handle, with the public key that its signatures are held against. */
export class SigningKey {
  private readonly algorithm: Algorithm;
  private readonly handle: Buffer;
  private readonly mechanism: pkcs11js.Mechanism;
  private readonly verifier: VerifyKeyObjectInput;
  private readonly signatureBytes: number;
  private verifiedAt = -Infinity;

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

  /** A faulty RSA or Ed25519 signature can give away the private key, so each of those is always checked. */
  sign(lib: pkcs11js.PKCS11, session: Buffer, input: string, verifyAll: boolean): string {
    const message = Buffer.from(input);
    lib.C_SignInit(session, this.mechanism, this.handle);
    const raw = lib.C_Sign(session, dataToSign(this.algorithm, message), output);
    const signature = raw.length === this.signatureBytes ? raw : this.widened(raw);

    const sampled = this.algorithm.scheme === 'ecdsa' && !verifyAll && signature === raw;
    if (!sampled || performance.now() - this.verifiedAt >= SAMPLE_MS) {
      this.verifiedAt = -Infinity;
      if (!verify(this.algorithm.hash, message, this.verifier, signature)) {
        throw refusal(
          "the token's signature does not match the published public key: the private key differs, or the token is faulty",
        );
      }
      this.verifiedAt = performance.now();
    }
    return signature.toString('base64url');
  }

  /** PKCS#11 lets a token drop leading zeros; JWS does not. */
  private widened(raw: Buffer): Buffer {
    if (this.algorithm.scheme !== 'ecdsa') return fixedWidth(raw, this.signatureBytes);
    const halves = [raw.subarray(0, raw.length / 2), raw.subarray(raw.length / 2)];
    return Buffer.concat(halves.map((half) => fixedWidth(half, this.signatureBytes / 2)));
  }
}
