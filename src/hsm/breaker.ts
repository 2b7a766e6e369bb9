import { backoff } from '../core/backoff.js';
import { unavailable } from '../core/errors.js';
import type { Args, Operation } from './protocol.js';

interface Harm {
  count: number;
  /** The link that was lost last. Calls that fail with one link count once. */
  link: object;
  cause: string;
  heldUntil: number;
}

/** Longer than a link takes to settle, so that each recovery is a quick one. */
const FIRST_PAUSE_MS = 4000;
const LONGEST_PAUSE_MS = 30_000;

/** The name of work that is retried in the background and that signing can do without. Undefined for any other. */
export function choreOf<Op extends Operation>(operation: Op, args: Args<Op>): string | undefined {
  if (operation === 'generate') return `making ${(args as Args<'generate'>).algorithm} keys`;
  return operation === 'destroy' ? 'destroying keys' : undefined;
}

/** Holds back a chore that keeps costing the link, since each loss interrupts signing. */
export class Breaker {
  private readonly harms = new Map<string, Harm>();

  check(chore: string | undefined): void {
    const harm = chore === undefined ? undefined : this.harms.get(chore);
    if (!harm || performance.now() >= harm.heldUntil) return;
    throw unavailable(
      `${harm.cause}, so ${chore} is held back for a while to keep signing up; try again later`,
    );
  }

  answered(chore: string | undefined): void {
    if (chore !== undefined) this.harms.delete(chore);
  }

  lost(chore: string | undefined, link: object, cause: string): void {
    if (chore === undefined) return;
    const earlier = this.harms.get(chore);
    if (earlier?.link === link) return;
    const count = earlier?.count ?? 0;
    // The first loss may have had another cause.
    const heldUntil = performance.now() + backoff(count, FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
    this.harms.set(chore, { count: count + 1, link, cause, heldUntil });
  }
}
