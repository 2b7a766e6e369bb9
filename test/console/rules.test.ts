import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseJwt } from '../../src/console/jwt.js';
import { scaleOf } from '../../src/console/scale.js';
import { formatLength } from '../../src/console/time.js';

const SEED = { seed: 8480 };
const SECONDS = { d: 86_400, h: 3600, m: 60, s: 1 };

test.each([
  [0.4, '0s'],
  [0.6, '1s'],
  [59.6, '1m'],
  [61, '1m 1s'],
  [3599.9, '1h'],
  [3 * 3600 - 5, '3h'],
  [86_700, '24h 5m'],
  [2 * 86_400 - 1, '2d'],
  [90 * 86_400 + 3 * 3600, '90d 3h'],
])('%d seconds read as %s', (seconds, text) => {
  expect(formatLength(seconds * 1000)).toBe(text);
});

test('a length in words is within about a percent of the truth', () => {
  const property = fc.property(fc.nat(3650 * SECONDS.d), (seconds) => {
    const parts = [...formatLength(seconds * 1000).matchAll(/(\d+)([dhms])/g)];
    const said = parts.reduce((sum, [, count, unit]) => sum + Number(count) * SECONDS[unit], 0);
    expect(Math.abs(said - seconds)).toBeLessThanOrEqual(seconds * 0.011);
  });
  fc.assert(property, SEED);
});

test('on the axis, later is further right and longer is wider', () => {
  const events = fc.uniqueArray(fc.nat(1e9), { minLength: 3, maxLength: 30 });
  const property = fc.property(events, (seconds) => {
    const { times, place } = scaleOf(seconds.map((time) => time * 1000));
    const stretches = times.slice(1).map((to, index) => [to - times[index], place(to) - place(times[index])]);
    let narrower = 0;
    for (const [, width] of stretches.sort(([a], [b]) => a - b)) {
      expect(width).toBeGreaterThan(Math.max(0, narrower - 1e-9));
      narrower = width;
    }
    expect(place(times.at(-1)!)).toBeLessThan(place(Infinity));
  });
  fc.assert(property, SEED);
});

test('any claims come out of a pasted JWT as they went in', () => {
  const encode = (value: unknown) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const claims = fc.dictionary(fc.string({ unit: 'grapheme' }), fc.jsonValue());
  const wrapping = fc.constantFrom(
    'JWT',
    '\uFEFFJWT\r\n',
    '"JWT"',
    'Bearer JWT',
    "'Authorization: Bearer JWT'",
  );
  const property = fc.property(claims, wrapping, (value, around) => {
    const folded = `${encode({ alg: 'ES256' })}.${encode(value)}.AAAA`.replace(/.{60}/g, '$&\r\n  ');
    expect(parseJwt(around.replace('JWT', folded)).claimsText).toBe(JSON.stringify(value));
  });
  fc.assert(property, SEED);
});
