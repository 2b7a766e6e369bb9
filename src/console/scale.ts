// On a linear axis, 3 hours beside 90 days is one pixel. Here each stretch between two events gets a width
// that grows with the logarithm of its length: order is kept, longer is wider, and nothing vanishes.

/** The share of the width, in percent, that is left after the last event for bars that have no end. */
const OPEN_END = 12;

export interface Scale {
  /** Each distinct time, in order. */
  times: number[];
  /** Where one of those times is, in percent. Infinity is at 100. */
  place(time: number): number;
}

export function scaleOf(events: number[]): Scale {
  const times = [...new Set(events.filter(Number.isFinite))].sort((a, b) => a - b);
  let total = 0;
  const offsets = new Map(
    times.map((time, index) => {
      total += Math.log1p((time - (times[index - 1] ?? time)) / 1000) ** 1.5;
      return [time, total];
    }),
  );
  return {
    times,
    place(time) {
      const offset = offsets.get(time);
      return offset === undefined ? 100 : (offset / (total || 1)) * (100 - OPEN_END);
    },
  };
}
