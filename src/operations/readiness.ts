import type { SigningLog } from '../core/log.js';
import { quote } from '../core/text.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Mirror } from '../state/mirror.js';

/** Whether this process should be sent calls. */
export class Readiness {
  /** Set when the process begins to stop, so that it turns unready first. */
  stopping = false;

  constructor(private readonly parts: { mirror: Mirror; hsm: Hsm; log: SigningLog }) {}

  /** Why not, a sentence each. */
  get problems(): string[] {
    const { mirror, hsm, log } = this.parts;
    const tokenProblem = hsm.status.problem;
    const keyProblems = mirror.liveViews().map(({ set, active }) => {
      const problem = active && !tokenProblem && hsm.problemWith(active);
      return problem && `the active key of key set ${quote(set.name)} cannot sign: ${problem}`;
    });
    const all = [
      this.stopping && 'Keyturn is stopping',
      tokenProblem,
      mirror.problem,
      log.problem,
      ...keyProblems,
    ];
    return all.filter((problem) => typeof problem === 'string');
  }
}
