import { expect, test } from 'vitest';
import { FrameSizer } from '../../src/hsm/frame-sizer.js';

/** How many jobs of that cost one frame takes. */
function size(sizer: FrameSizer, queued: number, each: number, load = {}) {
  const hasRoom = sizer.plan({ queued, share: queued, even: queued, inFlight: 0, ...load });
  let jobs = 0;
  while (hasRoom(jobs, jobs * each)) jobs++;
  return jobs;
}

test.each([
  { queued: 40, each: 0.125, jobs: 16 },
  { queued: 240, each: 0.125, jobs: 30 },
  { queued: 4000, each: 0.125, jobs: 64 },
  { queued: 40, each: 1, jobs: 16 },
  { queued: 4000, each: 1000, jobs: 1 },
])('of $queued jobs of $each ms, a frame takes $jobs', ({ queued, each, jobs }) => {
  expect(size(new FrameSizer(), queued, each)).toBe(jobs);
});

test('the queue is split among free sessions, unless quick jobs keep the token busy anyway', () => {
  const sized = (each: number, inFlight: number) => size(new FrameSizer(), 40, each, { share: 4, inFlight });
  expect([sized(0.125, 0), sized(1, 5), sized(0.125, 5)]).toEqual([4, 4, 16]);
});

test('a slow token gets no long frame that would leave another session idle', () => {
  expect([0.5, 1.9, 2, 50].map((even) => size(new FrameSizer(), 16, 20, { even }))).toEqual([1, 1, 2, 2]);
});

test('frames are short from when a second flow appears until ten seconds after it has gone', () => {
  let now = 0;
  const sizer = new FrameSizer(() => now);
  const after = (milliseconds: number, flow: string) => {
    now += milliseconds;
    sizer.saw(flow);
    return size(sizer, 1000, 1);
  };
  expect([after(0, 'a'), after(1, 'a')]).toEqual([30, 30]);
  expect([after(1, 'b'), after(1, 'a'), after(9999, 'a')]).toEqual([10, 10, 10]);
  expect(after(1, 'a')).toBe(30);
});
