import fc from 'fast-check';
import { expect, test } from 'vitest';
import { POLICY_SHAPE, SETTINGS_SHAPE, join, split } from '../../src/store/masks.js';

test.each<[string, any]>([
  ['settings', SETTINGS_SHAPE],
  ['a policy', POLICY_SHAPE],
])('%s come back whole, and are masked whenever format 1 would miss something', (_, shape) => {
  const names = [...Object.keys(shape.defaults), 'ofTomorrow'].filter((name) => name !== 'algorithm');
  const changes = fc.dictionary(fc.constantFrom(...names), fc.constantFrom(7, 'x', ['y'], { z: ['1'] }), {
    maxKeys: 3,
  });
  const property = fc.property(changes, (changed) => {
    const value = { ...shape.defaults, ...changed };
    const { old, newer } = split(value, shape);
    expect(join(old, newer, shape)).toEqual(value);
    const isNew = Object.keys(changed).some((name) => !shape.old.includes(name));
    const known = Object.fromEntries(shape.old.map((name: string) => [name, value[name]]));
    expect([JSON.parse(old), newer !== null]).toEqual([{ ...known, ...(isNew && shape.mask) }, isNew]);
  });
  fc.assert(property, { seed: 2 });
});

test('an algorithm that format 1 lacks is masked too', () => {
  const newerFor = (algorithm: any) => split({ ...SETTINGS_SHAPE.defaults, algorithm }, SETTINGS_SHAPE).newer;
  expect(['PS384', 'Ed25519', 'ML-DSA-44'].map(newerFor)).toEqual([null, null, expect.any(String)]);
});
