import type { Call } from '../callers/caller.js';
import { samePolicy } from '../core/callers/policy.js';
import { KeyturnError } from '../core/errors.js';
import type { ClaimRules } from '../core/jwt/claims.js';
import type { NewEntry } from '../core/ledger/entry.js';
import type { SigningLog } from '../core/log.js';
import { entryOf } from '../ledger/entries.js';
import type { LedgerWriter } from '../ledger/writer.js';
import type { Metrics } from '../operations/metrics.js';
import type { Mirror } from '../state/mirror.js';
import { lineOf } from './lines.js';
import type { Draft, Order } from './order.js';

/** A signature that must not leave yet. */
export interface Signed extends Draft {
  readonly signature: string;
  /** The latest rules that it has met. */
  rules: ClaimRules;
  inLedger: boolean;
  recorded: boolean;
}

declare const released: unique symbol;

/** A signature that may leave, if it is sent without another wait. Only this module makes one. */
export interface Released extends Draft {
  readonly [released]: true;
  readonly signature: string;
}

/** An order, and what has come of it so far. */
export interface Entry {
  readonly order: Order;
  signed: Signed | undefined;
  refusal: KeyturnError | undefined;
}

/** The last step: the caller, its policy and the key still stand, and the record is written. */
export class Release {
  constructor(
    private readonly mirror: Mirror,
    private readonly ledger: LedgerWriter,
    private readonly metrics: Metrics,
    private readonly log: SigningLog,
  ) {}

  /**
   * One outcome for each entry. `sign` is called with those that lack a signature that stands. Every wait is followed
   * by all the checks again, so none lies between the last check and the caller's answer.
   */
  async release(
    entries: Entry[],
    call: Call,
    sign: (entries: Entry[]) => Promise<void>,
  ): Promise<(Released | KeyturnError)[]> {
    try {
      for (;;) {
        this.confirm(call);
        const open = entries.filter(({ refusal }) => !refusal);
        const unsigned = open.filter((entry) => !this.keyStands(entry) || !this.rulesStand(entry, call));
        const rowless = open.filter(({ signed }) => signed?.rules.settings.recordJwts && !signed.inLedger);
        const unrecorded = open.filter(({ signed }) => !signed?.recorded);
        if (unsigned.length > 0) await sign(unsigned);
        else if (rowless.length > 0) await this.addToLedger(rowless, call);
        else if (unrecorded.length > 0) await this.record(unrecorded, call);
        else break;
      }
    } catch (error) {
      for (const entry of entries) this.withhold(entry, call);
      throw error;
    }
    for (const { order, refusal } of entries) if (!refusal) this.metrics.countSignature(order.keySet);
    return entries.map(({ signed, refusal }) => refusal ?? (signed as unknown as Released));
  }

  /** Throws unless the answer is still wanted, by a caller who may still have it. */
  confirm(call: Call): void {
    const gone = call.gone();
    if (gone) throw gone;
    call.confirm();
  }

  /** False once the key is revoked, or might have been. */
  keyStands({ order, signed }: Entry): boolean {
    const view = this.mirror.find(order.keySet);
    if (!signed || !view || this.mirror.problem) return false;
    return view.active === signed.key || view.published.some(({ id }) => id === signed.key.id);
  }

  /** Drops the entry's signature, and corrects the log if that has it. */
  withhold(entry: Entry, call: Call): void {
    if (entry.signed?.recorded) this.log.warn('jwt.withheld', lineOf(call, entry.order, entry.signed));
    entry.signed = undefined;
  }

  /** Notes a refusal: of one entry or, without one, of a call that did not get as far. */
  refuse(error: KeyturnError, call: Call, entry?: Entry, draft: Draft | undefined = entry?.signed): void {
    const { code, message } = error;
    this.log.warn('jwt.refused', Object.assign(lineOf(call, entry?.order, draft), { code, message }));
    this.metrics.countSignError(code);
    if (!entry) return;
    this.withhold(entry, call);
    call.logged = entry.refusal = error;
  }

  private rulesStand({ order, signed }: Entry, { caller }: Call): boolean {
    if (!signed || !samePolicy(signed.rules.policy, caller.policy)) return false;
    const [met, { settings }] = [signed.rules.settings, this.mirror.get(order.keySet).set];
    return met === settings || JSON.stringify(met) === JSON.stringify(settings);
  }

  private async addToLedger(entries: Entry[], call: Call): Promise<void> {
    const rowOf = ({ order, signed }: Entry): NewEntry => {
      const { key, header, payload } = signed as Signed;
      const { set } = this.mirror.get(order.keySet);
      return entryOf({ set, key, header, payload }, call, this.mirror.moment);
    };
    try {
      await this.ledger.record(await call.ticket.pace.run(() => entries.map(rowOf)));
      for (const { signed } of entries) (signed as Signed).inLedger = true;
    } catch (error) {
      if (!(error instanceof KeyturnError)) throw error;
      for (const entry of entries) this.refuse(error, call, entry);
    }
  }

  private async record(entries: Entry[], call: Call): Promise<void> {
    const recordOne = async (entry: Entry): Promise<void> => {
      const signed = entry.signed as Signed;
      try {
        await call.ticket.pace.run(() => {
          // The log must not show a key signing after its revocation.
          if (!this.keyStands(entry)) return undefined;
          signed.recorded = true;
          return this.log.record('jwt.signed', lineOf(call, entry.order, signed));
        });
      } catch (error) {
        if (!(error instanceof KeyturnError)) throw error;
        this.refuse(error, call, entry);
      }
    };
    await Promise.all(entries.map(recordOne));
  }
}
