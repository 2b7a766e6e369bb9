import { formatOne } from './format-1.js';
import { formatTwo } from './format-2.js';
import { formatThree } from './format-3.js';
import type { Dialect } from './tables.js';

// A format that has been released never changes. Its statements spell their values out, as constants elsewhere may.

/** The SQL statements that lead to a format from the one before. */
interface Format {
  /** Step 1. Replicas of the format before must go on working after these. */
  prepare: (dialect: Dialect, now: number) => string[];
  /** Step 2, for whatever would break them. */
  finish: string[];
}

/** Format 1 comes first. */
export const FORMATS: readonly Format[] = [
  { prepare: formatOne, finish: [] },
  { prepare: formatTwo, finish: [] },
  { prepare: formatThree, finish: ['drop view service_state'] },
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
