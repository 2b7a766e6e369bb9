import { createPublicKey } from 'node:crypto';
import type { AlgorithmName } from '../../core/algorithms.js';
import type { ClaimRules } from '../../core/claims.js';
import { formatDuration } from '../../core/duration.js';
import { conflict } from '../../core/errors.js';
import { publishedKeys, type KeySet } from '../../core/ring.js';
import { quote } from '../../core/text.js';
import { ExternalJWTSigner } from '../../gen/kubernetes/v1/signer_pb.js';
import { ExternalJWTSigner as AlphaSigner } from '../../gen/kubernetes/v1alpha1/signer_pb.js';
import { implement, type Handlers, type Rpc } from '../rpc.js';
import type { Service } from '../service.js';
import { fromSegment } from '../signer.js';
import { toTimestamp } from './fields.js';

const ALGORITHMS: readonly AlgorithmName[] = ['RS256', 'ES256', 'ES384', 'ES512'];
const LEAST_MAX_TTL = 600;

export function checkKubernetesAlgorithm(setName: string, algorithm: AlgorithmName): void {
  if (ALGORITHMS.includes(algorithm)) return;
  throw conflict(
    `key set ${quote(setName)} signs for Kubernetes, which refuses ${algorithm}; use one of ${ALGORITHMS.join(', ')}`,
  );
}

export function checkKubernetesSet({ name, settings }: KeySet): void {
  checkKubernetesAlgorithm(name, settings.algorithm);
  if (settings.maxTtl >= LEAST_MAX_TTL) return;
  throw conflict(
    `key set ${quote(name)} signs for Kubernetes, which needs a max_ttl of at least ${formatDuration(LEAST_MAX_TTL)}`,
  );
}

/**
 * The API server asks for the whole of `max_ttl` by this machine's clock, which may be ahead of PostgreSQL's. Up to
 * `expiry_margin` of that is allowed for, as a retired key stays published so much longer.
 */
function apiServerNow({ now, settings }: ClaimRules): number {
  return Math.min(Math.max(now, Date.now()), now + settings.expiryMargin * 1000);
}

/** Kubernetes' ExternalJWTSigner, under both of its names. Its socket admits the caller, so it names a scope itself. */
export function kubernetesRpcs({ keyring, signer }: Service, keySet: string): Rpc[] {
  const handlers: Handlers<typeof ExternalJWTSigner> = {
    async sign({ claims }, call) {
      const { header, signature } = await signer.signOne(
        {
          keySet,
          typ: '',
          prepare(rules, key) {
            checkKubernetesAlgorithm(keySet, key.algorithm);
            return fromSegment(claims, { ...rules, now: apiServerNow(rules) });
          },
        },
        call,
      );
      return { header, signature };
    },
    fetchKeys() {
      const { ring } = keyring.serve(keySet);
      // The API server takes a new order for a change, and a key that it cannot use may spoil the whole list.
      const usable = publishedKeys(ring).filter(({ algorithm }) => ALGORITHMS.includes(algorithm));
      if (usable.length === 0)
        throw conflict(`key set ${quote(keySet)} has no key for Kubernetes; create one`);
      return {
        keys: usable.map(({ kid, publicKey }) => ({
          keyId: kid,
          key: createPublicKey({ key: publicKey, format: 'jwk' }).export({ type: 'spki', format: 'der' }),
        })),
        dataTimestamp: toTimestamp(ring.set.jwksChangedAt),
        refreshHintSeconds: BigInt(ring.set.settings.jwksMaxAge),
      };
    },
    metadata() {
      const { set } = keyring.get(keySet).ring;
      checkKubernetesSet(set);
      return { maxTokenExpirationSeconds: BigInt(set.settings.maxTtl) };
    },
  };
  const rpcs = [...implement(ExternalJWTSigner, handlers), ...implement(AlphaSigner, handlers)];
  return rpcs.map((rpc) => ({ ...rpc, scope: 'sign' }));
}
