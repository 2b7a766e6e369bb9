import type { Timestamp } from '@bufbuild/protobuf/wkt';
import type { Call } from '../admission/call.js';
import { invalid } from '../core/errors.js';
import type { Selection } from '../core/ledger/entry.js';
import { unrecordedWarnings } from '../core/ledger/warnings.js';
import { checkPageRequest } from '../core/paging.js';
import { quote } from '../core/text.js';
import { isUuid } from '../core/uuid.js';
import { LedgerService, RecordedJwtSchema, type RevokeJwtsRequest } from '../gen/keyturn/v1/ledger_pb.js';
import { keptText } from '../ledger/entries.js';
import { revokeJwts } from '../ledger/revoker.js';
import type { Cursor } from '../store/ledger/search.js';
import { filterText, timeOf, toMessage } from './fields.js';
import type { Parts } from './parts.js';
import { authorOf, implement } from './rpc.js';
import type { Rpc } from '../admission/gate.js';

function cursorOf(text: string): Cursor | undefined {
  if (text === '') return undefined;
  const [, createdAt, seq] = /^(\d{1,15})-(\d{1,15})$/.exec(text) ?? [];
  if (!seq) throw invalid(`cursor ${quote(text)} is not the next_cursor of a page`);
  return { createdAt: Number(createdAt), seq: Number(seq) };
}

function digestOf(text: string | undefined): string | undefined {
  if (text && !/^[0-9a-f]{64}$/i.test(text)) throw invalid('filter[sha256] must be 64 hexadecimal digits');
  return text || undefined;
}

function periodOf(
  given: { since?: Timestamp | undefined; until?: Timestamp | undefined },
  field: (name: string) => string,
): Pick<Selection, 'since' | 'until'> {
  const [since, until] = [timeOf(field('since'), given.since), timeOf(field('until'), given.until)];
  if ((since ?? 0) > (until ?? Infinity)) throw invalid(`${field('since')} is after ${field('until')}`);
  return { since, until };
}

export function ledgerRpcs(parts: Parts): Rpc[] {
  const { store, mirror, verifier } = parts;

  /** By its id too, so that a new name hides none of a client's JWTs. */
  const namesOf = async (client: string, call: Call): Promise<string[]> => {
    if (isUuid(client)) return [client.toLowerCase()];
    const name = keptText(client);
    const known = await call.inTurn('lookups', () => store.read((reader) => reader.client('name', name)));
    return known ? [name, known.id] : [name];
  };

  const selectionOf = async (request: RevokeJwtsRequest, call: Call): Promise<Selection> => {
    const [jti, sub] = [request.jti, request.sub].map((text) => (text ? keptText(text) : undefined));
    if (!jti && !sub && !request.client) throw invalid('give at least one of jti, sub and client');
    const period = periodOf(request, String);
    await mirror.catchUp();
    const keySet = request.keySet === undefined ? undefined : mirror.get(request.keySet).set.name;
    const client = request.client ? await namesOf(request.client, call) : undefined;
    if (client?.length === 1 && !isUuid(request.client))
      call.warn(
        `no client is named ${quote(request.client)} now; check the name, unless it was deleted or renamed`,
      );
    return { jti, sub, client, keySet, ...period };
  };

  return implement(LedgerService, {
    verify: ({ token, audience }, call) => verifier.verify(token, audience || undefined, call),

    async listJwts({ pagination, filter: given, cursor }, call) {
      const { perPage } = checkPageRequest({ pagination, order: [] }, []);
      const after = cursorOf(cursor);
      const filter = {
        sub: given?.sub ? keptText(given.sub) : undefined,
        jti: given?.jti ? keptText(given.jti) : undefined,
        kid: filterText('kid', given?.kid),
        keySet: filterText('key_set', given?.keySet),
        sha256: digestOf(given?.sha256),
        ...periodOf(given ?? {}, (name) => `filter[${name}]`),
        client: given?.client ? await namesOf(given.client, call) : undefined,
      };
      const jwts = await store.reportJwts(call, (reader) => reader.list(filter, perPage + 1, after));
      const last = jwts.length > perPage ? jwts[perPage - 1] : undefined;
      const nextCursor = last && `${last.createdAt}-${last.seq}`;
      const data = jwts.slice(0, perPage).map((jwt) => toMessage(RecordedJwtSchema, jwt));
      return { data, meta: { perPage, nextCursor } };
    },

    async revokeJwts(request, call) {
      const author = authorOf(call, request.reason);
      const selection = await selectionOf(request, call);
      const sets = mirror.liveViews().map(({ set }) => set);
      for (const warning of unrecordedWarnings(selection, sets)) call.warn(warning);
      const counting = request.dryRun
        ? store.reportJwts(call, (reader) => reader.count(selection, store.clock.now()))
        : revokeJwts(parts, selection, author, call);
      return { revoked: await counting };
    },
  });
}
