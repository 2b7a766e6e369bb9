import { formatOne } from './format-1.js';
import { auditIndexes } from './format-2/audit-indexes.js';
import { certificates } from './format-2/certificates.js';
import { clientIdentity } from './format-2/client-identity.js';
import { clientStamps } from './format-2/client-stamps.js';
import { guards } from './format-2/guards.js';
import { ledger } from './format-2/ledger.js';
import { ledgerOrder } from './format-3/ledger-order.js';
import { shutOutFormatTwo, twoSteps } from './format-3/two-steps.js';
import type { Migration } from './tables.js';

// A format that has been released never changes. Its steps spell their values out, since constants elsewhere may.

interface Format {
  /** Step 1. Replicas of the format before must go on working after these. */
  prepare: readonly Migration[];
  /** Step 2, for whatever would break them. */
  finish: readonly Migration[];
}

/** Format 1 comes first. */
export const FORMATS: readonly Format[] = [
  { prepare: [formatOne], finish: [] },
  // The guards come last, since they refer to the others' columns.
  { prepare: [auditIndexes, clientIdentity, certificates, clientStamps, ledger, guards], finish: [] },
  { prepare: [twoSteps, ledgerOrder], finish: [shutOutFormatTwo] },
];

/** The format of this version. */
export const FORMAT = FORMATS.length;

/** The members of stored JSON that the format before knows. Any other waits for step 2. */
export const PREVIOUS_MEMBERS = {
  settings: [
    ...['purpose', 'algorithm', 'rsaBits', 'issuer', 'defaultTtl', 'maxTtl', 'jwksMaxAge', 'publishDelay'],
    ...['expiryMargin', 'signingOverlap', 'rotationPeriod', 'strictActivation', 'destroyAfter'],
    ...['maxPublishedKeys', 'certificateSubject', 'certificateHeaders', 'recordJwts', 'recordRetention'],
  ],
  policy: [
    ...['keySets', 'audiences', 'subjects', 'maxTtl', 'fixedClaims', 'rateLimit'],
    ...['allowedClaims', 'claimValues'],
  ],
};
