import { formatDuration } from '../duration.js';
import { failedPrecondition } from '../errors.js';
import { quote } from '../text.js';
import type { AlgorithmName } from './algorithms.js';
import type { KeySet } from './model.js';

// What the API server demands of the set that signs for it.

export const KUBERNETES_ALGORITHMS: readonly AlgorithmName[] = ['RS256', 'ES256', 'ES384', 'ES512'];
const LEAST_MAX_TTL = 600;

export function checkKubernetesAlgorithm(setName: string, algorithm: AlgorithmName): void {
  if (KUBERNETES_ALGORITHMS.includes(algorithm)) return;
  throw failedPrecondition(
    `key set ${quote(setName)} signs for Kubernetes, which refuses ${algorithm}; use one of ${KUBERNETES_ALGORITHMS.join(', ')}`,
  );
}

export function checkKubernetesSet({ name, settings }: KeySet): void {
  checkKubernetesAlgorithm(name, settings.algorithm);
  if (settings.purpose !== 'jwt')
    throw failedPrecondition(`key set ${quote(name)} signs for Kubernetes, which needs the purpose jwt`);
  if (settings.maxTtl >= LEAST_MAX_TTL) return;
  throw failedPrecondition(
    `key set ${quote(name)} signs for Kubernetes, which needs a max_ttl of at least ${formatDuration(LEAST_MAX_TTL)}`,
  );
}

/** What a change of settings breaks, since the API server goes on by what it knew at its start. */
export function restartWarning({ name, settings }: KeySet, { settings: old }: KeySet): string | undefined {
  const { issuer, maxTtl } = settings;
  const faults = [
    maxTtl < old.maxTtl &&
      `asks for pods' JWTs of up to the old max_ttl (${formatDuration(old.maxTtl)}) until it is restarted`,
    issuer !== null &&
      issuer !== old.issuer &&
      `gets no JWT unless its first --service-account-issuer is ${quote(issuer)}`,
  ].filter((fault) => fault !== false);
  if (faults.length === 0) return undefined;
  return `key set ${quote(name)} signs for Kubernetes, and a running API server ${faults.join(', and ')}; pods that are refused a JWT cannot start`;
}
