import { performance, type EventLoopUtilization } from 'node:perf_hooks';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { KeyturnError } from '../core/errors.js';
import { Semaphore } from '../core/semaphore.js';

/** Who wants a report. A call is one. */
export interface Asker {
  readonly caller: { readonly id: string };
  /** Why the answer is no longer wanted, if it is not. */
  gone(): Error | undefined;
}

/** How many reports run at once. A caller gets one place, so no caller can keep another waiting. */
export const LANE_WIDTH = 2;
export const MOST_WAITING = 1000;
const STALL_MS = 20;
const LONGEST_REST_MS = 500;

/** Runs reports, a few at a time, with their callers taking turns. */
export class Lane {
  /** Only the first report of each caller waits for one of these. */
  private readonly places: Semaphore;
  private readonly lines = new Map<string, { length: number; turns: Semaphore }>();

  constructor(width = LANE_WIDTH) {
    this.places = new Semaphore(width);
  }

  async run<T>(asker: Asker, work: () => Promise<T>): Promise<T> {
    const { id } = asker.caller;
    const line = this.lines.get(id) ?? { length: 0, turns: new Semaphore(1) };
    if (line.length >= MOST_WAITING) {
      const message = `this client already has ${MOST_WAITING} readings open; wait for their answers`;
      throw new KeyturnError('resource_exhausted', message, 1);
    }
    this.lines.set(id, line);
    line.length++;
    const ifWanted = async (): Promise<T> => {
      const gone = asker.gone();
      if (gone) throw gone;
      return work();
    };
    // The answer goes out at once, and the place is kept through the rest.
    return new Promise((resolve, reject) => {
      const turn = async (): Promise<void> => {
        const before = performance.eventLoopUtilization();
        await ifWanted().then(resolve, reject);
        await rest(before);
        if (--line.length === 0) this.lines.delete(id);
      };
      void line.turns.run(() => this.places.run(turn));
    });
  }
}

/** Once the answer is encoded, leaves the serving thread alone for as long as it was busy, if that was long. */
async function rest(since: EventLoopUtilization): Promise<void> {
  await setImmediate();
  const { active } = performance.eventLoopUtilization(since);
  if (active > STALL_MS) await setTimeout(Math.min(active, LONGEST_REST_MS));
}
