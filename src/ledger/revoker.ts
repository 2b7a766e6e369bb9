import { setTimeout as sleep } from 'node:timers/promises';
import type { Call } from '../admission/call.js';
import type { Author, Change } from '../core/audit.js';
import { rfc3339 } from '../core/clock.js';
import { messageOf } from '../core/errors.js';
import type { Watermark, Selection } from '../core/ledger/entry.js';
import type { StateParts } from '../state/parts.js';
import type { Registration } from '../state/registration.js';
import type { Store } from '../store/store.js';

export interface RevokerParts extends StateParts {
  readonly registration: Registration;
}

/** The revocation holds by then, and its caller should hear so. */
const COUNT_MS = 5000;

/** Other events know a client by its id, which comes last. */
function changeOf({ jti, sub, client, keySet, since, until }: Selection): Change {
  const time = (given: number | undefined): string | null => (given === undefined ? null : rfc3339(given));
  const named = { ...(jti && { jti }), ...(sub && { sub }), ...(client?.[0] && { client: client[0] }) };
  const details = { ...named, since: time(since), until: time(until) };
  return {
    action: 'jwts.revoked',
    target: jti ?? sub ?? client?.at(-1) ?? '',
    keySet: keySet ?? null,
    details,
  };
}

async function countCovered(
  store: Store,
  selection: Selection,
  watermark: Watermark,
  call: Call,
): Promise<number | undefined> {
  try {
    return await Promise.race([
      store.reportJwts(call, (reader) => reader.count(selection, watermark.cutoff, watermark)),
      sleep(COUNT_MS, undefined, { ref: false }).then(() => Promise.reject(new Error('it takes too long'))),
    ]);
  } catch (error) {
    call.warn(`the JWTs are revoked, but could not be counted: ${messageOf(error)}`);
    return undefined;
  }
}

/** Covers every call that arrives at a replica before that has heard of it. So it answers once they all have. */
export async function revokeJwts(
  { store, editor, registration }: RevokerParts,
  selection: Selection,
  author: Author,
  call: Call,
): Promise<number | undefined> {
  const watermark = await editor.commit(author, async (transaction) => {
    await transaction.record(author, [changeOf(selection)]);
    return transaction.revokeJwts(selection);
  });
  if (!(await registration.heardByAll(watermark.revision))) {
    call.warn(
      'the JWTs are revoked, but a replica has not confirmed it; if it still runs, the matching JWTs that it is ' +
        'asked for until it hears are revoked too',
    );
  }
  return countCovered(store, selection, watermark, call);
}
