import { hash } from 'node:crypto';
import type { Call } from '../admission/call.js';
import type { Moment } from '../core/clock.js';
import type { Payload, RecordedClaims } from '../core/jwt/claims.js';
import type { Key, KeySet } from '../core/keys/model.js';
import type { Entry, NewEntry } from '../core/ledger/entry.js';
import { repeatedSpan } from '../core/ledger/unrecorded.js';
import { CREDENTIAL, secretsIn, type Secret } from '../core/secrets.js';
import { isUuid } from '../core/uuid.js';

/** Three bytes each at most, which an entry of a PostgreSQL index holds. */
const LONGEST_TEXT = 512;
const SHOWN_START = 100;
/** A NUL, half of a surrogate pair, a credential or a JWT. */
const UNFIT = /\0|\p{Cs}|kt_[\w-]{43}|\beyJ[\w-]{8,}\.eyJ/u;
const KEPT_END = /…sha256:[\da-f]{64}$/;
const MOST_AUDIENCES = 16;

/** Whether it is a mere name that resembles a credential. `UNFIT` knows a real one in one piece. */
function mayBeName(text: string, { kind, start, end }: Secret): boolean {
  return kind === CREDENTIAL && /^kt_[\w.-]*$/.test(text.slice(start, end));
}

/**
 * Text as the ledger keeps and compares it. What a database cannot index or store, or should not, is cut short and
 * ends in its hash. That form is kept as it is, so a search finds a row by either. Lookups depend on this rule, which
 * makes it part of the stored format: it may come to cover more secrets, but never an honest text.
 */
export function keptText(text: string): string {
  const head = text.slice(0, LONGEST_TEXT);
  // The hash at the end of a kept text would pass for the secret whose place it takes.
  const secret = secretsIn(head.replace(KEPT_END, '')).find((each) => !mayBeName(head, each));
  const cutAt = Math.min(UNFIT.exec(head)?.index ?? Infinity, secret?.start ?? Infinity);
  if (cutAt === Infinity && text.length <= LONGEST_TEXT) return text;
  const start = text.slice(0, Math.min(SHOWN_START, cutAt));
  return `${start.toWellFormed()}…sha256:${hash('sha256', Buffer.from(text, 'utf16le'))}`;
}

/** An empty one counts as none, as it does in a search. */
function keptClaim(value: string | undefined): string | null {
  return value ? keptText(value) : null;
}

/** What tells a JWT from every other. */
export function identifiersOf(
  claims: RecordedClaims,
  signingInput: string,
): Pick<Entry, 'jti' | 'sub' | 'sha256'> {
  return { jti: keptClaim(claims.jti), sub: keptClaim(claims.sub), sha256: hash('sha256', signingInput) };
}

export interface Issued {
  set: KeySet;
  key: Key;
  header: string;
  payload: Payload;
}

export function entryOf(
  { set, key, header, payload }: Issued,
  { caller, arrived }: Call,
  moment: Moment,
): NewEntry {
  const { claims, segment, unique } = payload;
  const { jti, sub, sha256 } = identifiersOf(claims, `${header}.${segment}`);
  const aud = claims.aud ?? [];
  const client = keptText(caller.name);
  return {
    // Any other id could be some client's name.
    clientId: isUuid(caller.id) ? caller.id : client,
    client,
    keySetId: set.id,
    keySet: set.name,
    kid: key.kid,
    createdAt: arrived.at,
    revision: arrived.revision,
    unrecorded: unique ? null : repeatedSpan(set, key, claims, moment),
    jti,
    sub,
    aud: typeof aud === 'string' ? [keptText(aud)] : aud.slice(0, MOST_AUDIENCES).map(keptText),
    expiresAt: Math.ceil((claims.exp as number) * 1000),
    sha256,
  };
}
