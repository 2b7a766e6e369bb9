import { setTimeout as sleep } from 'node:timers/promises';
import type { Call } from '../callers/caller.js';
import type { Author, Change } from '../core/audit.js';
import { rfc3339 } from '../core/clock.js';
import { messageOf } from '../core/errors.js';
import type { JwtFilter, Selection } from '../core/ledger/entry.js';
import type { Editor } from '../state/editor.js';
import type { Store } from '../store/store.js';

/** How far two replicas' readings of the database's clock are taken to differ. */
const SKEW_MS = 50;
/** The revocation holds by then, and its caller should hear so. */
const COUNT_MS = 5000;

function filterOf({ field, values, ...rest }: Selection): JwtFilter {
  return { ...rest, [field]: field === 'client' ? values : values[0] };
}

/** Other events know a client by its id, which comes last. */
function changeOf({ field, values, keySet, since, until }: Selection): Change {
  const time = (given: number | undefined): string | null => (given === undefined ? null : rfc3339(given));
  const details = { [field]: values[0], since: time(since), until: time(until) };
  return { action: 'jwts.revoked', target: values.at(-1) as string, keySet: keySet ?? null, details };
}

/** Withdraws JWTs. */
export class Revoker {
  constructor(
    private readonly store: Store,
    private readonly editor: Editor,
  ) {}

  /** How many it would withdraw now. */
  count(selection: Selection, call: Call): Promise<number> {
    return this.store.reportJwts(call, (reader) => reader.count(filterOf(selection), this.store.clock.now()));
  }

  /** Covers every call that any replica admitted before this one, and none admitted after its answer. */
  async revoke(selection: Selection, author: Author, call: Call): Promise<number | undefined> {
    const reach = await this.editor.commit(author, async (transaction, record) => {
      await record(author, [changeOf(selection)]);
      return transaction.revokeJwts(selection, transaction.now + SKEW_MS);
    });
    await sleep(2 * SKEW_MS);
    const now = reach.cutoff - SKEW_MS;
    const counted = new AbortController();
    try {
      return await Promise.race([
        this.store.reportJwts(call, (reader) => reader.count(filterOf(selection), now, reach)),
        sleep(COUNT_MS, undefined, counted).then(() => Promise.reject(new Error('it takes too long'))),
      ]);
    } catch (error) {
      call.warn(`the JWTs are revoked, but could not be counted: ${messageOf(error)}`);
      return undefined;
    } finally {
      counted.abort();
    }
  }
}
