import { RateLimit } from '../core/callers/rate-limit.js';
import type { ErrorCode } from '../core/errors.js';
import type { SigningLog } from '../core/log.js';

const LINES_A_SECOND = 20;
const SUMMARY_MS = 1000;

/** Counts what strangers cause in place of logging it all, since a JWT's line would wait behind theirs. */
export class StrangerLog {
  private readonly rate = new RateLimit();
  private refused: Partial<Record<ErrorCode, number>> = {};
  private shed = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly log: SigningLog) {}

  /** Whether a refusal gets a line of its own. If not, it is counted. */
  hasRoomFor(code: ErrorCode): boolean {
    if (!this.log.isBehind && this.rate.take(LINES_A_SECOND, performance.now()) === 0) return true;
    this.refused[code] = (this.refused[code] ?? 0) + 1;
    this.plan();
    return false;
  }

  countShed(): void {
    this.shed++;
    this.plan();
  }

  /** Logs what has been counted, if anything has. */
  summarise(): void {
    if (!this.timer) return;
    clearTimeout(this.timer);
    this.log.warn('strangers.counted', { refused: this.refused, shed: this.shed });
    [this.refused, this.shed, this.timer] = [{}, 0, undefined];
  }

  private plan(): void {
    const due = (): unknown => (this.log.isBehind ? this.timer?.refresh() : this.summarise());
    this.timer ??= setTimeout(due, SUMMARY_MS).unref();
  }
}
