// Each frame wakes two threads, which can cost more than its calls do. A newcomer waits for the frames ahead of it.

/** The token's time for a frame, in milliseconds: while several flows sign, and while one has the token to itself. */
const FRAME_MS = { shared: 10, alone: 30 };
/** How long the token counts as shared after a change of flow. */
const SHARED_MS = 10_000;

/**
 * A frame takes an eighth of the queue, within these bounds. With more, a few callers move as one convoy, and this
 * process and the token wait for each other in turns.
 */
export const FEWEST_JOBS = 16;
const MOST_JOBS = 64;
const SHARE = 1 / 8;
/** A job of fewer milliseconds costs about as much as its frame does, so a busy token's are not spread thin. */
const QUICK_MS = 0.5;

/** In jobs. */
export interface Load {
  queued: number;
  /** A frame's size if the queue were split among the sessions that can take one now. */
  share: number;
  /** And if all unfinished jobs were spread over all frames: a long frame past that would leave sessions idle. */
  even: number;
  inFlight: number;
}

/** Decides how many jobs travel to a signing thread together. */
export class FrameSizer {
  private flow: string | undefined;
  private sharedUntil = 0;

  constructor(private readonly now = (): number => performance.now()) {}

  saw(flow: string): void {
    if (flow !== (this.flow ?? flow)) this.sharedUntil = this.now() + SHARED_MS;
    this.flow = flow;
  }

  /** Returns whether a frame with so many jobs, of that cost in milliseconds, may take another. */
  plan({ queued, share, even, inFlight }: Load): (jobs: number, cost: number) => boolean {
    const alone = this.now() >= this.sharedUntil;
    return (jobs, cost) => {
      if (jobs >= share && !(inFlight > 0 && cost < jobs * QUICK_MS)) return false;
      const budget = alone && jobs + 1 <= even ? FRAME_MS.alone : FRAME_MS.shared;
      return cost < budget && jobs < Math.min(MOST_JOBS, Math.max(FEWEST_JOBS, queued * SHARE));
    };
  }
}
