import type { Client } from '../core/callers/clients.js';
import { invalid } from '../core/errors.js';
import { sameJson, type Json } from '../core/json.js';
import type { KeySet } from '../core/keys/model.js';
import { secretKindIn } from '../core/secrets.js';
import { snakeCase } from '../core/text.js';

// Whoever may read sees what is stored, and the JWKS shows some of it to all. So no secret is written. Only what
// changes is screened: a client that an earlier release let through can still be limited or deleted.

function screen(after: object | null, before: object | null | undefined, prefix = ''): void {
  for (const [name, value] of Object.entries(after ?? {}) as [string, Json][]) {
    const kind =
      !sameJson(value, (before as Record<string, Json> | undefined)?.[name]) && secretKindIn(value);
    if (kind) throw invalid(`${prefix}${snakeCase(name)} holds what looks like ${kind}, so it was not kept`);
  }
}

export function screenClient(before: Client | undefined, after: Client): void {
  screen({ ...after, policy: null }, before);
  screen(after.policy, before?.policy, 'policy.');
}

/** Of a key, only the kid is a caller's text. Its reason for revocation has been redacted, so that it is never refused. */
export function screenSet(before: KeySet | undefined, set: KeySet): void {
  if (!before) screen({ name: set.name }, undefined);
  screen(set.settings, before?.settings);
  const known = new Set(before?.keys.map(({ id }) => id));
  for (const { id, kid } of set.keys) if (!known.has(id)) screen({ kid }, undefined);
}
