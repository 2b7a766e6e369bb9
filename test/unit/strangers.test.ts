import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { StrangerLog } from '../../src/admission/stranger-log.js';
import { ALLOWANCE_BYTES, BUDGET_BYTES, Hold, Peer, Strangers } from '../../src/admission/strangers.js';
import { NO_LOG } from '../../src/core/log.js';

const MIB = 1024 * 1024;

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function connect(strangers: Strangers, bytes = 1000) {
  const peer = new Peer(strangers, vi.fn());
  peer.change(bytes);
  return peer;
}

function request(peer: Peer, bytes: number) {
  const hold = new Hold(peer, vi.fn());
  hold.add(bytes);
  return hold;
}

test('whatever comes and goes, strangers stay within the budget, and all of it comes back', () => {
  const step = fc.tuple(
    fc.constantFrom('connect', 'request', 'end', 'trust', 'close'),
    fc.nat(),
    fc.nat(40 * MIB),
  );
  const holds = fc.property(fc.array(step, { size: 'medium' }), (steps) => {
    const strangers = new Strangers(() => undefined);
    const peers = [connect(strangers)];
    const requests = [request(peers[0]!, 1)];
    for (const [what, pick, bytes] of steps) {
      const [peer, hold] = [peers[pick % peers.length]!, requests[pick % requests.length]!];
      if (what === 'connect') peers.push(connect(strangers, bytes));
      else if (what === 'request') requests.push(request(peer, bytes));
      else if (what === 'end') hold.close();
      else if (what === 'trust') hold.trust();
      else peer.close();
      expect(peers.reduce((sum, { bytes }) => sum + bytes, 0)).toBeLessThanOrEqual(BUDGET_BYTES);
    }
    for (const peer of peers) peer.close();
    vi.runAllTimers();
    const last = connect(strangers, 0);
    request(last, BUDGET_BYTES);
    expect(last.destroy).not.toHaveBeenCalled();
  });
  fc.assert(holds, { seed: 20, numRuns: 300 });
});

test('a newcomer takes the place of whoever has held most for longest', () => {
  const strangers = new Strangers(() => undefined);
  const [idle, large] = [connect(strangers), connect(strangers, BUDGET_BYTES - 1500)];
  vi.advanceTimersByTime(100);
  const closes = [idle, large, connect(strangers)].map(({ destroy }) => vi.mocked(destroy).mock.calls.length);
  expect(closes).toEqual([0, 1, 0]);
});

test("a client's connection and its health watch outlast a full budget", () => {
  const strangers = new Strangers(() => undefined);
  const client = connect(strangers, MIB);
  const watch = request(client, ALLOWANCE_BYTES.flooded);
  request(client, 1000).trust();
  vi.advanceTimersByTime(60_000);
  for (let count = 0; count < 200; count++) connect(strangers, MIB);
  expect([client.destroy, watch.reset].flatMap((each) => vi.mocked(each).mock.calls)).toEqual([]);
});

test("every refusal of a stranger is logged or counted, and none while the log's reader is behind", () => {
  const log = { ...NO_LOG, warn: vi.fn(), isBehind: false };
  const lines = new StrangerLog(log);
  const logged = Array.from({ length: 100 }).filter(() => lines.hasRoomFor('unauthenticated'));
  log.isBehind = true;
  vi.advanceTimersByTime(5000);
  expect([logged.length, lines.hasRoomFor('not_found'), log.warn.mock.calls]).toEqual([20, false, []]);
  log.isBehind = false;
  vi.advanceTimersByTime(5000);
  const refused = { unauthenticated: 80, not_found: 1 };
  expect(log.warn.mock.calls).toEqual([['strangers.counted', { refused, shed: 0 }]]);
});
