import { expect, test, vi } from 'vitest';
import { MOST_FOREIGN, OwnKeys } from '../../src/callers/jwts/own-keys.js';
import { NO_LOG } from '../../src/core/log.js';
import { Mirror } from '../../src/state/mirror.js';
import { addKeys, newFile, open } from '../store/support.js';

test("an issuer's past keys cost a change few lookups, and the oldest is still known once Keyturn has it", async () => {
  const store = await open(newFile());
  const mirror = new Mirror(store, 0, NO_LOG);
  const ownKeys = new OwnKeys({ mirror, store });
  for (let index = 0; index < 3 * MOST_FOREIGN; index++) await ownKeys.meet(`print-${index}`);
  expect(ownKeys.has('print-0')).toBe(false);

  await addKeys(store, '0');
  const read = vi.spyOn(store, 'read');
  await mirror.catchUp();
  const lookups = read.mock.calls.filter(([, purpose]) => purpose !== 'follower');
  expect([ownKeys.has('print-0'), lookups.length]).toEqual([true, MOST_FOREIGN]);
});
