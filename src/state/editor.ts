import { clientChanges, keySetChanges, systemAuthor, type Author } from '../core/audit.js';
import type { Client } from '../core/callers/clients.js';
import { failedPrecondition } from '../core/errors.js';
import type { Log } from '../core/log.js';
import { checkSuccessor } from '../core/keys/key-sets.js';
import type { KeySet } from '../core/keys/model.js';
import { refusalOfSet } from '../core/keys/settings.js';
import { quote } from '../core/text.js';
import type { Moment } from '../core/clock.js';
import { allowForStep, observe } from '../core/keys/publication.js';
import { withRecordingStarts } from '../core/ledger/recording-start.js';
import type { Transaction } from '../store/transaction.js';
import type { Mirror } from './mirror.js';

export type SetEdit = (set: KeySet, moment: Moment, transaction: Transaction) => KeySet | Promise<KeySet>;

/** Reads what it needs, and returns a client as it is and as it should be. Either may be absent. */
export type ClientEdit = (transaction: Transaction) => Promise<[Client | undefined, Client | undefined]>;

/** Less than this is the ordinary unrest of a clock. */
const STEP_MS = 500;
/** Even in a set that this version does not understand, since an incident cannot wait for an upgrade. */
const ALWAYS_ALLOWED = ['key.revoked', 'key_set.deleted'];

/** Makes the service's changes to sets, keys and clients, each in one transaction with its audit events. */
export class Editor {
  /** By set: jumps of the clock that the set has yet to allow for. */
  private readonly steps = new Map<string, number[]>();
  private stepCount = 0;
  private clockOffset: number;
  /** When this process began to watch over the keys, by the monotonic clock. */
  private watchingSince: number | undefined;

  constructor(
    private readonly mirror: Mirror,
    private readonly log: Log,
  ) {
    this.clockOffset = mirror.clock.now() - mirror.clock.monotonic();
  }

  /** Whether the clock is known to have jumped since the set was last edited. */
  hasStepFor(setId: string): boolean {
    return this.steps.has(setId);
  }

  /** When the service came back, or 0: the start of one replica is no break in serving. */
  startedAt({ now, staleness }: Moment): number {
    const monotonic = this.mirror.clock.monotonic();
    const uptime = monotonic - (this.watchingSince ??= monotonic);
    return staleness > 0 ? 0 : Math.floor(now - uptime);
  }

  /** The edit sees the set as it is in the store, with the time that has passed accounted for. */
  async editSet(setId: string, author: Author, edit: SetEdit): Promise<KeySet> {
    let steps: number[] = [];
    try {
      return await this.commit(author, async (transaction) => {
        const moment = this.mirror.momentOf(transaction);
        this.watchClock();
        steps = [...steps, ...(this.steps.get(setId) ?? [])];
        this.steps.delete(setId);

        const stored = await transaction.keySet(setId);
        const stepped = steps.reduce((set, step) => allowForStep(set, step, moment), stored);
        const current = observe(stepped, moment, this.startedAt(moment), transaction.shared.heartbeatGaps);
        const cause = steps.length > 0 ? 'the clock jumped' : 'the JWKS was not served for a while';
        await transaction.record(systemAuthor('scheduler', cause), keySetChanges(stored, current, moment));

        const edited = withRecordingStarts(
          current,
          await edit(current, moment, transaction),
          moment,
          transaction.revision,
        );
        const changes = keySetChanges(current, edited, moment);
        const destroys = changes.some(({ action }) => action === 'key.destroyed');
        if (stored.deletedAt !== null && edited !== current && !destroys)
          throw failedPrecondition(`key set ${quote(stored.name)} has been deleted`);
        const refusal = refusalOfSet(stored);
        if (refusal && changes.length > 0 && !changes.some(({ action }) => ALWAYS_ALLOWED.includes(action)))
          throw failedPrecondition(refusal);
        await transaction.saveSet(stored, edited);
        await transaction.record(author, changes);
        return edited;
      });
    } catch (error) {
      if (steps.length > 0) this.owe(setId, [...steps, ...(this.steps.get(setId) ?? [])]);
      throw error;
    }
  }

  addSet(author: Author, make: (now: number) => KeySet): Promise<KeySet> {
    return this.commit(author, async (transaction) => {
      const moment = this.mirror.momentOf(transaction);
      const set = withRecordingStarts(undefined, make(moment.now), moment, transaction.revision);
      checkSuccessor(set, await transaction.lastSetNamed(set.name));
      await transaction.saveSet(undefined, set);
      await transaction.record(author, keySetChanges(undefined, set, moment));
      return set;
    });
  }

  /** Returns the client as it now is, or as it last was. */
  editClient(author: Author, edit: ClientEdit): Promise<Client> {
    return this.commit(author, async (transaction) => {
      const [before, after] = await edit(transaction);
      const changes = clientChanges(before, after);
      if (changes.length === 0) return before as Client;
      await transaction.saveClient(before, after);
      await transaction.record(author, changes);
      return (after ?? before) as Client;
    });
  }

  /** One transaction, which runs only if its author may still make changes. */
  async commit<T>({ confirm }: Author, work: (transaction: Transaction) => Promise<T>): Promise<T> {
    const { result, recorded } = await this.mirror.commit(async (transaction) => {
      // A change may have waited long for the token or the lock, and another replica may have deleted its caller.
      if (confirm) await this.mirror.catchUpOnClients(transaction);
      confirm?.();
      return { result: await work(transaction), recorded: transaction.recorded };
    });
    for (const [{ actor, reason, requestId, traceparent }, { action, target, keySet, details }] of recorded) {
      this.log.info(action, {
        actor,
        target,
        key_set: keySet,
        reason,
        details,
        request_id: requestId,
        traceparent,
      });
    }
    return result;
  }

  /** Notices a jump of the clock, and returns a count that rises whenever a set has one more to allow for. */
  watchClock(): number {
    const { clock, views } = this.mirror;
    const before = clock.monotonic();
    const offset = clock.now() - before;
    // A pause between the two readings would look like a step.
    if (clock.monotonic() - before > STEP_MS / 10) return this.stepCount;
    const step = Math.round(offset - this.clockOffset);
    this.clockOffset = offset;
    if (Math.abs(step) < STEP_MS) return this.stepCount;
    this.log.warn('clock.stepped', { seconds: step / 1000 });
    for (const [id, view] of views) {
      this.owe(id, [...(this.steps.get(id) ?? []), step]);
      // A time by the old clock says nothing of how long a copy of the JWKS has yet to live.
      view.servedAt &&= clock.now();
    }
    return this.stepCount;
  }

  private owe(setId: string, steps: number[]): void {
    this.steps.set(setId, steps);
    this.stepCount++;
  }
}
