import { ConfigError, failedPrecondition, messageOf } from '../core/errors.js';
import type { AlgorithmName } from '../core/keys/algorithms.js';
import { discoveryWarning } from '../core/keys/discovery.js';
import { checkKubernetesAlgorithm, checkKubernetesSet, restartWarning } from '../core/keys/kubernetes.js';
import { pendingKeys, type KeySet } from '../core/keys/model.js';
import type { Log } from '../core/log.js';
import { quote } from '../core/text.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Mirror } from '../state/mirror.js';
import type { SetView } from '../state/set-view.js';

function checkAtStart({ set, active }: SetView): void {
  try {
    checkKubernetesSet(set);
    // A pending key may take over without being asked for.
    for (const key of [active ?? [], pendingKeys(set)].flat())
      checkKubernetesAlgorithm(set.name, key.algorithm);
  } catch (error) {
    throw new ConfigError(`--kubernetes-key-set: ${messageOf(error)}`);
  }
}

/** Refuses what this token, or Kubernetes, could not follow. */
export class Suitability {
  constructor(
    private readonly hsm: Hsm,
    private readonly kubernetesKeySet: string | undefined,
  ) {}

  /** `before` is absent for a new set. */
  checkSettings(set: KeySet, before?: KeySet): void {
    if (set.name === this.kubernetesKeySet) checkKubernetesSet(set);
    if (set.settings.algorithm !== before?.settings.algorithm)
      this.checkAlgorithm(set.name, set.settings.algorithm);
  }

  /** What settings that are allowed may still break. `before` is absent for a new set. */
  warningFor(set: KeySet, before?: KeySet): string | undefined {
    // The API server serves the discovery of its own issuer.
    if (set.name === this.kubernetesKeySet) return before && restartWarning(set, before);
    return set.settings.issuer === before?.settings.issuer
      ? undefined
      : discoveryWarning(set.name, set.settings);
  }

  /** Enough for a key that exists: it proves itself, even with a mechanism that the token does not list. */
  checkForSet(setName: string, algorithm: AlgorithmName): void {
    if (setName === this.kubernetesKeySet) checkKubernetesAlgorithm(setName, algorithm);
  }

  checkAlgorithm(setName: string, algorithm: AlgorithmName): void {
    this.checkForSet(setName, algorithm);
    const known = this.hsm.status.token?.algorithms;
    if (known && !known.includes(algorithm)) {
      throw failedPrecondition(
        `the token cannot sign with ${algorithm}; it offers ${known.join(', ') || 'no JWS algorithm'}`,
      );
    }
  }

  /** Refuses to start with a set that Kubernetes cannot use. From then on it logs what any replica's change breaks. */
  watchKubernetesSet(mirror: Mirror, log: Log): void {
    const { kubernetesKeySet: name } = this;
    if (name === undefined) return;
    let view = mirror.find(name);
    if (view) checkAtStart(view);
    else {
      const message = `there is no key set ${quote(name)}, so the API server trusts no key and cannot start; create it`;
      log.warn('kubernetes.no_key_set', { key_set: name, message });
    }
    mirror.on('sets', () => {
      const before = view;
      view = mirror.find(name) ?? before;
      const message = view && before && restartWarning(view.set, before.set);
      if (message) log.warn('kubernetes.restart_needed', { key_set: name, message });
    });
  }
}
