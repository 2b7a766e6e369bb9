import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { HTTP_STATUS, type ErrorCode } from '../core/errors.js';
import { firstCertificateEnd, overdueBy } from '../core/keys/timing.js';
import { REASONS } from '../core/ledger/reasons.js';
import type { Hsm } from '../hsm/hsm.js';
import { HSM_STATES } from '../hsm/supervisor.js';
import type { Mirror } from '../state/mirror.js';
import type { SetView } from '../state/set-view.js';

/** One value or none; or, where the metric has a label, a value for each of the label's. */
type Reading = number | undefined | Iterable<[label: string, value: number]>;

const CODES = Object.keys(HTTP_STATUS) as ErrorCode[];
const BUCKETS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5];

/** Counts by a label's value. Those given are shown even at 0. */
class Tally<Label extends string> extends Map<Label, number> {
  constructor(labels: readonly Label[]) {
    super(labels.map((label) => [label, 0]));
  }

  add(label: Label): void {
    this.set(label, (this.get(label) ?? 0) + 1);
  }
}

/** The Prometheus metrics. Counts are kept in plain maps until a scrape, which is cheaper for each signature. */
export class Metrics {
  /** Set once the listeners have a certificate. Its times are in milliseconds. */
  tls: { readonly validity: { from: number; until: number } } | undefined;
  readonly ledger = { rows: 0, commits: 0, failures: 0, pruned: 0 };
  readonly signatures = new Tally<string>([]);
  readonly signErrors = new Tally(CODES);
  readonly callErrors = new Tally(CODES);
  readonly verifications = new Tally(['valid', ...REASONS]);
  droppedLines = 0;
  readonly registry = new Registry();
  private readonly signDuration = new Histogram({
    name: 'keyturn_sign_duration_seconds',
    help: 'Time from decoded request to JWT, for successful Sign calls and small batches.',
    buckets: BUCKETS,
    registers: [this.registry],
  });

  constructor(mirror: Mirror, hsm: Hsm, isReady: () => boolean) {
    const perSet = (read: (view: SetView) => number | undefined) => (): Reading =>
      mirror.liveViews().flatMap((view): [string, number][] => {
        const value = read(view);
        return value === undefined ? [] : [[view.set.name, value]];
      });
    const signed = perSet(({ set }) => this.signatures.get(set.name) ?? 0);
    const states = (): Reading => HSM_STATES.map((state) => [state, Number(state === hsm.status.state)]);
    const keyAge = perSet(({ active }) => active && (mirror.clock.now() - (active.activatedAt ?? 0)) / 1000);
    const certified = perSet(({ set }) => {
      const end = firstCertificateEnd(set);
      return end && (end - mirror.clock.now()) / 1000;
    });
    const overdue = perSet(({ set }) => overdueBy(set, mirror.moment) / 1000);
    const tls = (end: 'from' | 'until') => (): Reading => this.tls && this.tls.validity[end] / 1000;

    const table: [name: string, label: string, help: string, read: () => Reading][] = [
      ['signatures_total', 'key_set', 'JWTs signed and returned.', signed],
      ['sign_errors_total', 'code', 'Requests for a JWT that were refused.', () => this.signErrors],
      ['call_errors_total', 'code', 'Calls of any RPC that ended in an error.', () => this.callErrors],
      ['queue_depth', '', 'Signatures waiting for the token.', () => hsm.status.queueDepth],
      ['hsm_state', 'state', '1 for the state that the token is in, 0 for the others.', states],
      ['hsm_sessions', '', 'Sessions open on the token.', () => hsm.status.sessions],
      ['hsm_restarts_total', '', 'Restarts of the host process.', () => hsm.status.restarts],
      ['ready', '', '1 while /readyz answers 200.', () => Number(isReady())],
      ['staleness_seconds', '', 'Time since the database last answered.', () => mirror.freshness.age / 1000],
      ['active_key_age_seconds', 'key_set', 'Time since the active key was activated.', keyAge],
      ['rotation_overdue_seconds', 'key_set', 'Time for which a rotation has been due.', overdue],
      ['certificate_expiry_seconds', 'key_set', 'Time until a published certificate expires.', certified],
      ['published_keys', 'key_set', 'Keys in the JWKS.', perSet(({ published }) => published.length)],
      ['jwks_bytes', 'key_set', 'Size of the JWKS.', perSet(({ jwks }) => jwks.body.length)],
      ['tls_start_timestamp_seconds', '', 'When the TLS certificate became valid.', tls('from')],
      ['tls_expiry_timestamp_seconds', '', 'When the TLS certificate expires.', tls('until')],
      ['verifications_total', 'result', 'JWTs that Verify has judged.', () => this.verifications],
      ['ledger_rows_total', '', 'Rows written to the ledger.', () => this.ledger.rows],
      ['ledger_commits_total', '', 'Commits that wrote those rows.', () => this.ledger.commits],
      ['ledger_failures_total', '', 'Commits to the ledger that failed.', () => this.ledger.failures],
      ['ledger_pruned_rows_total', '', 'Rows deleted after record_retention.', () => this.ledger.pruned],
      ['log_dropped_lines_total', '', 'Log lines that were lost.', () => this.droppedLines],
    ];
    for (const [name, label, help, read] of table) {
      const config = {
        name: `keyturn_${name}`,
        help,
        labelNames: label ? [label] : [],
        registers: [this.registry],
      };
      const collect = (): void => {
        metric.reset();
        // Without a label, a reset leaves a 0 where there may be nothing to tell.
        if (!label) metric.remove({});
        const reading = read() ?? [];
        if (typeof reading === 'number') metric.inc(reading);
        else for (const [labelled, value] of reading) metric.inc({ [label]: labelled }, value);
      };
      const metric: Counter | Gauge = new (name.endsWith('_total') ? Counter : Gauge)({ ...config, collect });
    }
  }

  timeSign(milliseconds: number): void {
    this.signDuration.observe(milliseconds / 1000);
  }
}
