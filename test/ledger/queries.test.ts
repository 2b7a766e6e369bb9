import { hash } from 'node:crypto';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  fieldsOf,
  type Entry,
  type JwtFilter,
  type NewEntry,
  type Selection,
} from '../../src/core/ledger/entry.js';
import { keptText } from '../../src/ledger/entries.js';
import { Store } from '../../src/store/store.js';
import { asker } from '../store/support.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { Postgres } from '../support/postgres.js';

// Searches, counts and revocations against the same rules written over an array.

const SEEDED = { seed: 15 };
const NOW = Date.now() + 3_600_000;
const pick = <T>(...values: T[]) => fc.constantFrom(...values);
const maybe = <T>(value: fc.Arbitrary<T>) => fc.oneof(fc.constant(undefined), value);
// Names are shared among the fields, and times are few, so that a mix-up or a tie shows.
const name = pick('a', 'b', 'c', 'd');
const time = fc.integer({ min: 0, max: 20 });
const sha256 = pick('00', '01', 'ff').map((end) => end.padStart(64, '0'));

const entry = fc
  .record({
    ...{ client: name, clientId: pick('id-1', 'id-2'), kid: name, createdAt: time, sha256 },
    revision: fc.integer({ min: 0, max: 40 }),
    ...{ jti: fc.option(name), sub: fc.option(name), aud: fc.array(name), expiresAt: pick(NOW - 1, NOW + 1) },
  })
  .map((row): NewEntry => ({ ...row, unrecorded: null, keySet: row.kid < 'c' ? 'a' : 'b', keySetId: 'set' }));
const period = { keySet: maybe(pick('a', 'b')), since: maybe(time), until: maybe(time) };
const filter: fc.Arbitrary<JwtFilter> = fc.record(
  { ...period, client: pick(['a'], ['b', 'id-1']), sub: name, jti: name, kid: name, sha256 },
  { requiredKeys: [] },
);
const selection: fc.Arbitrary<Selection> = fc
  .record({ ...period, jti: maybe(name), sub: maybe(name), client: maybe(pick(['a'], ['b', 'id-1'])) })
  .filter((chosen) => fieldsOf(chosen).length > 0);

function matches(row: Entry, { client, since = 0, until = Infinity, ...exact }: JwtFilter) {
  return (
    (!client || client.includes(row.client) || client.includes(row.clientId)) &&
    row.createdAt >= since &&
    row.createdAt < until &&
    (!exact.sha256 || row.jti === (exact.jti ?? null)) &&
    Object.entries(exact).every(
      ([field, value]) => value === undefined || row[field as keyof Entry] === value,
    )
  );
}

test.each(['SQLite', 'PostgreSQL'])('%s finds, counts and revokes the rows that it should', async (kind) => {
  const location = kind === 'SQLite' ? join(tempDir(), 'keyturn.db') : (await Postgres.create()).url();
  const store = await Store.open(location, { create: true });
  onCleanup(() => store.close());
  const rows: (NewEntry & { revoked: boolean })[] = [];
  const rules: { selected: JwtFilter; revision: number }[] = [];
  const batches = fc.sample(fc.array(entry, { minLength: 25, maxLength: 25 }), { ...SEEDED, numRuns: 12 });

  for (const [round, selected] of fc.sample(selection, { ...SEEDED, numRuns: 12 }).entries()) {
    await store.ledger.write('append', batches[round]!);
    for (const row of batches[round]!) {
      const revoked = rules.some((rule) => matches(row, rule.selected) && row.revision < rule.revision);
      rows.push({ ...row, revoked });
    }
    const covered = rows.filter((row) => matches(row, selected));
    const alive = covered.filter((row) => !row.revoked && row.expiresAt > NOW).length;
    const reach = await store.write((transaction) => transaction.revokeJwts(selected));
    expect(await store.reportJwts(asker(), (reader) => reader.count(selected, NOW, reach))).toBe(alive);
    expect(await store.reportJwts(asker(), (reader) => reader.count(selected, NOW))).toBe(0);
    for (const row of covered) row.revoked = true;
    rules.push({ selected, revision: reach.revision });

    // Asked together, with one that has no row among them.
    const asked = [...batches[round]!.slice(0, 8), { jti: null, sha256: 'ab'.repeat(32), kid: 'a' }];
    const unrecorded = { from: 0, to: 0, revision: null };
    const standings = asked.map(({ jti, sha256, kid }) =>
      store.ledger.statusOf(asker('a'), { jti, sha256, kid, sub: null, keySet: 'a', unrecorded }),
    );
    const expected = asked.map(({ jti, sha256, kid }) => {
      const own = rows.filter((row) => row.jti === jti && row.sha256 === sha256 && row.kid === kid);
      return { recorded: own.length > 0, revoked: own.some((row) => row.revoked) };
    });
    expect(await Promise.all(standings)).toEqual(expected);
  }

  const newestFirst = rows
    .map(({ unrecorded, ...row }) => row)
    .toReversed()
    .sort((a, b) => b.createdAt - a.createdAt);
  const searches = fc.asyncProperty(filter, pick(3, 40), async (given, perPage) => {
    const found = [];
    for (let more = true; more;) {
      const page = await store.reportJwts(asker(), (reader) => reader.list(given, perPage, found.at(-1)));
      more = found.push(...page) > 0 && page.length === perPage;
    }
    const expected = newestFirst.filter((row) => matches(row, given));
    expect(found.map((row) => ({ ...row, revoked: row.revokedAt !== null }))).toMatchObject(expected);
  });
  const examples: [JwtFilter, number][] = [{}, { keySet: 'a' }, { client: ['a'], since: 5 }].map((each) => [
    each,
    7,
  ]);
  await fc.assert(searches, { ...SEEDED, numRuns: 80, examples });
});

test('text is kept in the form that stored rows have, and that form stays as it is', () => {
  for (const whole of [
    '',
    'a\nb',
    '😀',
    'x'.repeat(512),
    'kt_short',
    'surveyJune2030.eyJ',
    'https://[2001:db8::1]/@ann',
    'kt_Production_Payments_Service_Signing_Client',
  ])
    expect(keptText(whole)).toBe(whole);
  for (const [text, start] of [
    ['x'.repeat(513), 'x'.repeat(100)],
    [`x${'😀'.repeat(300)}`, `x${'😀'.repeat(49)}\ufffd`],
    ['ann\0', 'ann'],
    ['ann\ud800', 'ann'],
    [`key=kt_${'a'.repeat(43)}`, 'key='],
    ['x?pin-value=1234', 'x?pin-value='],
    ['eyJhbGciOiJF\nUzI1NiJ9\n.eyJzdWIiOiJhIn0.AAAA', ''],
    ['Bearer eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJhIn0.AAAA', 'Bearer '],
  ]) {
    const kept = `${start}…sha256:${hash('sha256', Buffer.from(text!, 'utf16le'))}`;
    expect([keptText(text!), keptText(kept)]).toEqual([kept, kept]);
  }
});
