import type { Clients } from '../callers/clients.js';
import type { SigningLog } from '../core/log.js';
import type { KeysParts } from '../keys/keys.js';
import type { RevokerParts } from '../ledger/revoker.js';
import type { Verifier } from '../ledger/verifier.js';
import type { Readiness } from '../operations/readiness.js';
import type { Signer, SignerParts } from '../signing/signer.js';

/** What the RPCs and the pages are made of. */
export interface Parts extends KeysParts, RevokerParts, SignerParts {
  readonly clients: Clients;
  readonly signer: Signer;
  readonly verifier: Verifier;
  readonly readiness: Readiness;
  readonly log: SigningLog;
}
