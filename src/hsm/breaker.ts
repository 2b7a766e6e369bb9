import { isRsa } from '../core/keys/algorithms.js';
import { backoff } from '../core/backoff.js';
import { unavailable } from '../core/errors.js';
import { answersTo } from './generated-names.js';
import type { Args, HsmKey, Operation } from './protocol.js';

interface Loss {
  count: number;
  cause: string;
  at: number;
  heldUntil: number;
}

/** Longer than a link takes to settle, so that each recovery is a quick one. */
const FIRST_PAUSE_MS = 4000;
const LONGEST_PAUSE_MS = 30_000;

const making = ({ algorithm, rsaBits }: Args<'generate'>): string =>
  `making ${algorithm} keys${isRsa(algorithm) ? ` of ${rsaBits} bits` : ''}`;

/** Holds back a background task that keeps costing the link, since each loss interrupts signing. */
export class Breaker {
  private readonly losses = new Map<string | undefined, Loss>();
  /** Links on which some key has passed its check. */
  private readonly proven = new WeakSet();
  private readonly blamed = new WeakSet();
  /** The key made last. Its first check is part of its making, since a retry would make another key. */
  private unchecked: Args<'generate'> | undefined;

  check(operation: Operation, args: Args<Operation>): void {
    const task = this.taskOf(operation, args);
    const loss = this.losses.get(task);
    if (!loss || performance.now() >= loss.heldUntil) return;
    throw unavailable(
      `${loss.cause}, so ${task} is held back for a while to keep signing up; try again later`,
    );
  }

  /** The key whose check cost a link most lately comes last, so that it cannot keep the others from theirs. */
  suspectsLast(keys: readonly HsmKey[]): HsmKey[] {
    const lastLoss = (key: HsmKey): number => this.losses.get(this.taskOf('bind', key))?.at ?? 0;
    return [...keys].sort((a, b) => lastLoss(a) - lastLoss(b));
  }

  succeeded(operation: Operation, args: Args<Operation>, link: object): void {
    if (operation === 'bind') this.proven.add(link);
    if (operation === 'generate') this.unchecked = args as Args<'generate'>;
    else this.answered(operation, args);
  }

  answered(operation: Operation, args: Args<Operation>): void {
    const task = this.taskOf(operation, args);
    this.losses.delete(task);
    if (this.unchecked && task === making(this.unchecked)) this.unchecked = undefined;
  }

  /** Returns whether the loss counts against a task. */
  lost(operation: Operation, args: Args<Operation>, link: object, cause: string): boolean {
    // Calls fail in their order, and only the first was in the token.
    if (this.blamed.has(link)) return false;
    this.blamed.add(link);
    const task = this.taskOf(operation, args);
    if (task === undefined) return false;
    const count = this.losses.get(task)?.count ?? 0;
    const at = performance.now();
    // While no key signs, the fault may be the whole token's, and a pause would only delay its recovery.
    const counts = operation !== 'bind' || this.proven.has(link);
    // The first loss may have had another cause.
    const heldUntil = counts ? at + backoff(count, FIRST_PAUSE_MS, LONGEST_PAUSE_MS) : 0;
    this.losses.set(task, { count: count + Number(counts), cause, at, heldUntil });
    return counts;
  }

  /** The name of work that is retried in the background and that other keys can sign without. Undefined for any other. */
  private taskOf(operation: Operation, args: Args<Operation>): string | undefined {
    if (operation === 'generate') return making(args as Args<'generate'>);
    if (operation === 'destroy' || operation === 'discard') return 'destroying keys';
    if (operation !== 'bind') return undefined;
    const key = args as Args<'bind'>;
    return this.unchecked && answersTo(this.unchecked, key)
      ? making(this.unchecked)
      : `checking key ${key.id}`;
  }
}
