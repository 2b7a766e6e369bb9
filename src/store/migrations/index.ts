import { formatOne } from './format-1.js';
import { auditIndexes } from './format-2/audit-indexes.js';
import { certificates } from './format-2/certificates.js';
import { clientIdentity } from './format-2/client-identity.js';
import { clientStamps } from './format-2/client-stamps.js';
import { guards } from './format-2/guards.js';
import { ledger } from './format-2/ledger.js';
import type { Migration } from './tables.js';

// A format that has been released never changes. Its steps spell their values out, since constants elsewhere may.

/** The steps to each format. A database's format version is the number of these lists that it has had. */
export const FORMATS: readonly (readonly Migration[])[] = [
  [formatOne],
  [
    // Format 2.
    auditIndexes,
    clientIdentity,
    certificates,
    clientStamps,
    ledger,
    // Last, since it refers to the others' columns.
    guards,
  ],
];
