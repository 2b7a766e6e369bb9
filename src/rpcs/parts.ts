import type { Clients } from '../callers/clients.js';
import type { Directory } from '../callers/directory.js';
import type { SigningLog } from '../core/log.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Adopter } from '../keys/adopter.js';
import type { Certifier } from '../keys/certifier.js';
import type { Keys } from '../keys/keys.js';
import type { Suitability } from '../keys/suitability.js';
import type { Revoker } from '../ledger/revoker.js';
import type { Verifier } from '../ledger/verifier.js';
import type { Metrics } from '../operations/metrics.js';
import type { Readiness } from '../operations/readiness.js';
import type { Release } from '../signing/release.js';
import type { Signer } from '../signing/signer.js';
import type { Editor } from '../state/editor.js';
import type { Mirror } from '../state/mirror.js';
import type { Store } from '../store/store.js';

/** What the RPCs and the pages are made of. */
export interface Parts {
  readonly store: Store;
  readonly hsm: Hsm;
  readonly mirror: Mirror;
  readonly editor: Editor;
  readonly directory: Directory;
  readonly clients: Clients;
  readonly keys: Keys;
  readonly adopter: Adopter;
  readonly certifier: Certifier;
  readonly suitability: Suitability;
  readonly signer: Signer;
  readonly release: Release;
  readonly verifier: Verifier;
  readonly revoker: Revoker;
  readonly readiness: Readiness;
  readonly metrics: Metrics;
  readonly log: SigningLog;
}
