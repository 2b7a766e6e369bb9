import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FairQueue } from '../../src/core/fair-queue.js';

/** An item's first letter is its flow. */
function queueOf(items: string): FairQueue<string> {
  const queue = new FairQueue<string>();
  for (const item of items.split(' ')) queue.push(item[0]!, item);
  return queue;
}

function drain<Item>(queue: FairQueue<Item>): Item[] {
  return Array.from({ length: queue.size }, () => queue.take()!);
}

test('flows take turns, and an item that is put back leads its flow', () => {
  const queue = queueOf('a1 a2 a3 b1 c1 c2');
  queue.putBack('c', 'c0');
  expect(drain(queue).join(' ')).toBe('a1 b1 c0 a2 c1 a3 c2');
  expect(queue.take()).toBeUndefined();
});

test('room is made at the cost of the longest flow, but never by swapping places with it', () => {
  const queue = queueOf('a1 a2 a3 b1 b2');
  expect(['a', 'b', 'c'].map((flow) => queue.evictFor(flow))).toEqual([undefined, undefined, 'a3']);
  expect(queueOf('a1 b1').evictFor('c')).toBeUndefined();
});

test('nothing is lost or reordered, and no flow is served twice while another waits', () => {
  const flow = fc.constantFrom('a', 'b', 'c', 'd');
  const steps = fc.array(fc.tuple(fc.constantFrom('push', 'push', 'putBack', 'take', 'evictFor'), flow), {
    size: 'medium',
  });
  fc.assert(
    fc.property(steps, (actions) => {
      const queue = new FairQueue<string>();
      const model: Record<string, string[]> = { a: [], b: [], c: [], d: [] };
      const passedOver: Record<string, string[]> = { a: [], b: [], c: [], d: [] };
      actions.forEach(([action, name], index) => {
        if (action === 'push' || action === 'putBack') {
          queue[action](name, name + index);
          model[name]![action === 'push' ? 'push' : 'unshift'](name + index);
        } else if (action === 'evictFor') {
          const item = queue.evictFor(name);
          if (item) expect(item).toBe(model[item[0]!]!.pop());
        } else if (queue.size > 0) {
          const item = queue.take()!;
          const served = item[0]!;
          expect(item).toBe(model[served]!.shift());
          passedOver[served] = [];
          for (const other of Object.keys(model).filter(
            (each) => each !== served && model[each]!.length > 0,
          )) {
            expect(passedOver[other]).not.toContain(served);
            passedOver[other]!.push(served);
          }
        }
        expect(queue.size).toBe(Object.values(model).flat().length);
      });
    }),
    { seed: 11, numRuns: 100 },
  );
});
