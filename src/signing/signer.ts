import type { Call, Caller } from '../callers/caller.js';
import type { Directory } from '../callers/directory.js';
import { KeyturnError, invalid, unavailable } from '../core/errors.js';
import { MAX_BATCH, MAX_BATCH_BYTES, SMALL_BATCH } from '../core/limits.js';
import type { SigningLog } from '../core/log.js';
import { quote } from '../core/text.js';
import type { Waiter } from '../hsm/dispatcher.js';
import type { Hsm } from '../hsm/hsm.js';
import type { LedgerWriter } from '../ledger/writer.js';
import type { Metrics } from '../operations/metrics.js';
import type { Mirror } from '../state/mirror.js';
import type { SetView } from '../state/set-view.js';
import { Admission, type Admitted } from './admit.js';
import { inWindow, windowFor } from './batch.js';
import type { Order } from './order.js';
import { Release, type Entry, type Released } from './release.js';

/** One call's work. */
interface Run extends Waiter {
  readonly call: Call;
  /** Of what it has had signed. */
  bytes: number;
}

const BATCH_TOO_LARGE = new KeyturnError(
  'resource_exhausted',
  `the JWTs of this batch would take more than ${MAX_BATCH_BYTES} bytes; send fewer entries at a time`,
);

/** The one way to a signature: admit, sign, release. */
export class Signer {
  private readonly admission: Admission;
  private readonly release: Release;
  private readonly window: number;

  constructor(
    private readonly mirror: Mirror,
    directory: Directory,
    private readonly hsm: Hsm,
    ledger: LedgerWriter,
    private readonly metrics: Metrics,
    log: SigningLog,
  ) {
    this.admission = new Admission(mirror, directory, log);
    this.release = new Release(mirror, ledger, metrics, log);
    this.window = windowFor(hsm.options);
  }

  async signOne(order: Order, call: Call): Promise<Released> {
    const started = performance.now();
    const outcome = (await this.issue([order], call, call.caller.id))[0] as Released | KeyturnError;
    if (outcome instanceof KeyturnError) throw outcome;
    this.metrics.timeSign(performance.now() - started);
    return outcome;
  }

  /** One outcome for each order. */
  async signBatch(orders: Order[], call: Call): Promise<(Released | KeyturnError)[]> {
    if (orders.length > MAX_BATCH) {
      throw invalid(`the batch has ${orders.length} requests, over the limit of ${MAX_BATCH}; split it`);
    }
    const [started, isSmall] = [performance.now(), orders.length <= SMALL_BATCH];
    // Batches that run together end together, and each answer is encoded in one step.
    if (!isSmall) await call.ticket.take('added', this.addedTo(orders, call.caller));
    await call.ticket.take('entries', Math.min(orders.length, this.window));
    // Large ones have a flow of their own, so that they do not hold up their client's single signatures.
    const outcomes = await this.issue(orders, call, isSmall ? call.caller.id : `${call.caller.id} batch`);
    if (isSmall && outcomes.some((outcome) => !(outcome instanceof KeyturnError)))
      this.metrics.timeSign(performance.now() - started);
    for (const outcome of outcomes)
      if (outcome instanceof KeyturnError && outcome.retryAfter) call.retryAfter(outcome.retryAfter);
    return outcomes;
  }

  /** The set, if the caller may sign with it now. */
  setFor(keySet: string, caller: Caller): SetView {
    return this.admission.setFor(keySet, caller);
  }

  /** Notes the refusal of a whole call. */
  refuse(error: KeyturnError, call: Call): void {
    this.release.refuse(error, call);
  }

  /** About how many bytes fixed claims and certificates add to the orders. */
  private addedTo(orders: Order[], { policy }: Caller): number {
    const fixed = policy ? JSON.stringify(policy.fixedClaims).length : 0;
    return orders.reduce((sum, { keySet }) => sum + fixed + (this.mirror.find(keySet)?.chainBytes ?? 0), 0);
  }

  private issue(orders: Order[], call: Call, flow: string): Promise<(Released | KeyturnError)[]> {
    const run: Run = { call, flow, bytes: 0, gone: () => call.gone() };
    const entries = orders.map((order): Entry => ({ order, signed: undefined, refusal: undefined }));
    return this.release.release(entries, call, (open) =>
      inWindow(open, this.window, (entry) => this.sign(entry, run)),
    );
  }

  private async sign(entry: Entry, run: Run): Promise<void> {
    const { call } = run;
    const admitted = await call.ticket.pace.run(() => this.admit(entry, run));
    if (!admitted) return;
    const { key, header, payload, rules } = admitted;
    try {
      const signature = await this.hsm.sign(key, `${header}.${payload.segment}`, run);
      entry.signed = { key, header, payload, rules, signature, inLedger: false, recorded: false };
    } catch (error) {
      if (!(error instanceof KeyturnError) || error === call.gone()) throw error;
      // The token lacks the key, and another replica may well have it.
      const isMissing = error.code === 'failed_precondition';
      const name = quote(entry.order.keySet);
      this.release.refuse(
        isMissing ? unavailable(`key set ${name} cannot sign: ${error.message}`) : error,
        call,
        entry,
        admitted,
      );
    }
  }

  /** Undefined if there is nothing to sign: the entry is refused, or the signature that it has will do. */
  private admit(entry: Entry, run: Run): Admitted | undefined {
    const [{ order, signed }, { call }] = [entry, run];
    this.release.confirm(call);
    if (signed) {
      const rules = this.release.keyStands(entry) && this.admission.readmit(order, signed, call.caller);
      if (rules) {
        signed.rules = rules;
        return undefined;
      }
      run.bytes -= signed.header.length + signed.payload.segment.length;
      this.release.withhold(entry, call);
    }
    try {
      if (run.bytes > MAX_BATCH_BYTES) throw BATCH_TOO_LARGE;
      const admitted = this.admission.admit(order, call.caller, !signed);
      run.bytes += admitted.header.length + admitted.payload.segment.length;
      return admitted;
    } catch (error) {
      if (!(error instanceof KeyturnError)) throw error;
      this.release.refuse(error, call, entry);
      return undefined;
    }
  }
}
