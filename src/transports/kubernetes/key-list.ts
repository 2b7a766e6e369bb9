import { ECDH, hash } from 'node:crypto';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import type { PublicKey } from '../../core/keys/jwk.js';
import { KUBERNETES_ALGORITHMS } from '../../core/keys/kubernetes.js';
import { publishedKeys, type KeySet } from '../../core/keys/model.js';
import type { FetchKeysResponseSchema } from '../../gen/kubernetes/v1/signer_pb.js';
import { spkiOf } from '../../hsm/key-objects.js';

export type KeyList = MessageInitShape<typeof FetchKeysResponseSchema>;

/** The API server trusts a revoked key until it asks again, and asking costs a call on a local socket. */
const LONGEST_REFRESH = 5;

/**
 * The API server refuses an empty list and keeps the keys that it had, revoked or not. Its own JWKS does the same if
 * all are excluded from discovery. So it gets this key, whose x is a hash: nobody has ever known its private half.
 */
function placeholder(): { kid: string; publicKey: PublicKey } {
  const x = hash('sha256', 'Keyturn has no key', 'buffer');
  const point = ECDH.convertKey(Buffer.concat([Buffer.of(2), x]), 'prime256v1') as Buffer;
  const y = point.subarray(-x.length);
  return {
    kid: 'keyturn-no-key',
    publicKey: { kty: 'EC', crv: 'P-256', x: x.toString('base64url'), y: y.toString('base64url') },
  };
}

/** What FetchKeys answers. A set that does not exist, or no longer does, has no key to trust. */
export function keyList(set: KeySet | undefined): KeyList {
  // A `jws` set signs any bytes, so its clients could be any service account.
  const published = set?.settings.purpose === 'jwt' ? publishedKeys(set) : [];
  // The API server takes a new order for a change, and a key that it cannot use may spoil the whole list.
  const usable = published.filter(({ algorithm }) => KUBERNETES_ALGORITHMS.includes(algorithm));
  return {
    keys: (usable.length > 0 ? usable : [placeholder()]).map(({ kid, publicKey }) => ({
      keyId: kid,
      key: spkiOf(publicKey),
    })),
    dataTimestamp: timestampFromMs(set?.jwksChangedAt ?? 0),
    refreshHintSeconds: BigInt(Math.min(set?.settings.jwksMaxAge ?? Infinity, LONGEST_REFRESH)),
  };
}
