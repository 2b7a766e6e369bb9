import { systemAuthor } from '../core/audit.js';
import { backoff } from '../core/backoff.js';
import type { Moment } from '../core/clock.js';
import { failedPrecondition, messageOf } from '../core/errors.js';
import { sinceHeartbeat } from '../core/keys/heartbeats.js';
import { activate, markDestroyed } from '../core/keys/lifecycle.js';
import { lacksCertificate, type Key, type KeySet } from '../core/keys/model.js';
import { dueForActivation, dueForDestruction, needsNewKey, nextDeadline } from '../core/keys/timing.js';
import { expire, heartbeatInterval, isWaiting, observe } from '../core/keys/publication.js';
import { Semaphore } from '../core/semaphore.js';
import { makeKey, type MakerParts } from './key-maker.js';
import type { SetView } from '../state/set-view.js';

/** One kind of work on one set. Each fails and backs off by itself, so that none holds up another. */
interface Task {
  running: Promise<void> | undefined;
  failures: number;
  retryAt: number;
  /** When the set's keys or settings had last changed, at the last try. */
  changedAt?: number;
}

/** When a set, or any set, next needs attention. */
interface Plan {
  dueAt: number;
  /** Milliseconds between heartbeats. Infinite unless a key waits. */
  heartbeat: number;
}

type Kind = 'upkeep' | 'rotation' | 'destruction';

const TICK_MS = 200;
const SWEEP_MS = 5000;
const LONGEST_PAUSE_MS = 30_000;
const EXPIRY = systemAuthor('scheduler', 'published_until has passed');

/** Does what the lifecycle says is due. Each step is checked again in its transaction, so any replica may run it. */
export class Scheduler {
  private readonly tasks = new Map<string, Task>();
  /** Of each kind, one set at a time, so that a caller's change waits behind a few and not behind thousands. */
  private readonly slots = {
    upkeep: new Semaphore(1),
    rotation: new Semaphore(1),
    destruction: new Semaphore(1),
  };
  /** A set that has changed has a new view, and so no plan. */
  private plans = new WeakMap<SetView, Plan>();
  private soonest: Plan = { dueAt: 0, heartbeat: Infinity };
  /** What the plans depend on, beside their sets. */
  private premises = '';
  private stopped = false;
  private sweptAt = -Infinity;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly parts: MakerParts) {
    const { mirror, hsm } = parts;
    mirror.on('sets', () => (this.soonest.dueAt = 0));
    hsm.onChange(() => {
      if (hsm.status.state === 'ready') for (const task of this.tasks.values()) task.retryAt = 0;
    });
  }

  start(): void {
    this.timer = setInterval(() => this.startWhatIsDue(), TICK_MS);
  }

  /** Resolves when the work under way has ended. */
  stop(): Promise<void> {
    clearInterval(this.timer);
    this.stopped = true;
    return this.settled();
  }

  /** Starts whatever is due, and resolves when that has ended or failed. */
  tick(): Promise<void> {
    this.startWhatIsDue();
    return this.settled();
  }

  private async settled(): Promise<void> {
    await Promise.all([...this.tasks.values()].flatMap(({ running }) => running ?? []));
  }

  private startWhatIsDue(): void {
    const { mirror, intents, hsm } = this.parts;
    const { moment, clock } = mirror;
    this.checkPremises();
    if (moment.now >= this.soonest.dueAt) this.scan(moment);
    if (sinceHeartbeat(mirror.shared.heartbeatGaps, moment.now) >= this.soonest.heartbeat)
      this.run('upkeep', undefined, () => mirror.commit((transaction) => transaction.addHeartbeat()));
    const wantsSweep = intents.hasLeftovers || clock.monotonic() - this.sweptAt > SWEEP_MS;
    if (wantsSweep && hsm.status.state === 'ready') {
      this.sweptAt = clock.monotonic();
      this.run('sweep', undefined, () => intents.sweep());
    }
  }

  /** Drops all plans after what may be a break in serving, a jump of the clock, or a change of the staleness. */
  private checkPremises(): void {
    const { shared, staleness } = this.parts.mirror;
    const lastLongGap = shared.heartbeatGaps.findLast(({ length }) => length > 2 * this.soonest.heartbeat);
    const premises = [lastLongGap?.end, this.parts.editor.watchClock(), staleness].join();
    if (premises === this.premises) return;
    this.premises = premises;
    this.plans = new WeakMap();
    this.soonest.dueAt = 0;
  }

  private scan(moment: Moment): void {
    const soonest = (this.soonest = { dueAt: Infinity, heartbeat: Infinity });
    for (const view of this.parts.mirror.views.values()) {
      if (view.refusal) continue;
      let plan = this.plans.get(view);
      if (!plan || plan.dueAt <= moment.now) this.plans.set(view, (plan = this.attend(view.set, moment)));
      soonest.dueAt = Math.min(soonest.dueAt, plan.dueAt);
      soonest.heartbeat = Math.min(soonest.heartbeat, plan.heartbeat);
    }
  }

  /** Starts what is due in the set. While anything is, the set is looked at again on every tick. */
  private attend(set: KeySet, moment: Moment): Plan {
    const { editor, mirror } = this.parts;
    const observed = observe(set, moment, editor.startedAt(moment), mirror.shared.heartbeatGaps);
    const due = dueForActivation(observed, moment);
    const keepsUp = editor.hasStepFor(set.id) || expire(observed, moment) !== set;
    const rotates = due !== undefined || needsNewKey(set);
    const destroys = dueForDestruction(set, moment.now).length > 0;
    if (keepsUp)
      this.run('upkeep', set, () => this.inTurn('upkeep', set, () => editor.editSet(set.id, EXPIRY, expire)));
    if (rotates) this.run('rotation', set, () => this.rotate(set, due));
    if (destroys)
      this.run('destruction', set, () => this.inTurn('destruction', set, () => this.destroy(set)));
    const waits = set.keys.some((key) => isWaiting(set, key, moment));
    return {
      dueAt: keepsUp || rotates || destroys ? 0 : nextDeadline(set, moment),
      heartbeat: waits ? heartbeatInterval(set.settings) : Infinity,
    };
  }

  /** A set that cannot sign goes first. At a stop, work that waits is left to the next run, which knows of no step. */
  private inTurn(kind: Kind, { id }: KeySet, work: () => Promise<unknown>): Promise<void> {
    const unlessStopped = async (): Promise<void> => {
      if (!this.stopped || this.parts.editor.hasStepFor(id)) await work();
    };
    return this.slots[kind].run(unlessStopped, () => this.awaitsReplacement(id));
  }

  awaitsReplacement(setId: string): boolean {
    return this.parts.mirror.views.get(setId)?.set.replacementDue === true;
  }

  private run(kind: Kind | 'sweep', set: KeySet | undefined, work: () => Promise<void>): void {
    const { clock } = this.parts.mirror;
    const name = `${kind} ${set?.id ?? ''}`;
    const task: Task = this.tasks.get(name) ?? { running: undefined, failures: 0, retryAt: 0 };
    // A change may have removed the cause, or revoked the active key, whose replacement must not wait.
    const changedAt = set ? Math.max(set.jwksChangedAt, set.updatedAt) : 0;
    if (task.running || (clock.monotonic() < task.retryAt && changedAt === task.changedAt)) return;
    task.changedAt = changedAt;
    this.tasks.set(name, task);
    task.running = work().then(
      () => void this.tasks.delete(name),
      (error: unknown) => {
        // The heartbeat is upkeep, and a long pause in it would postpone rotations.
        const pause = backoff(++task.failures, 500, kind === 'upkeep' ? 1000 : LONGEST_PAUSE_MS);
        task.retryAt = clock.monotonic() + pause;
        task.running = undefined;
        this.parts.log.error(`${kind}.failed`, {
          key_set: set?.name,
          message: messageOf(error),
          retry_in: pause / 1000,
        });
      },
    );
  }

  private async rotate(seen: KeySet, due: Key | undefined): Promise<void> {
    let set = seen;
    const { id: setId, replacementDue } = set;
    const cause = replacementDue
      ? 'the active key was revoked'
      : due?.requestedAt
        ? 'Rotate'
        : 'rotation_period';
    const author = systemAuthor('scheduler', cause);
    if (due) {
      await this.inTurn('rotation', set, async () => {
        await this.parts.hsm.proveFirst(due);
        set = await this.parts.editor.editSet(setId, author, (current, moment) => {
          const key = dueForActivation(current, moment);
          return key?.id === due.id ? activate(current, key, moment) : current;
        });
      });
    }
    // Generations have a queue of their own, since no activation should wait for one.
    if (!needsNewKey(set)) return;
    await makeKey(this.parts, {
      setId,
      spec: set.settings,
      author,
      wanted: needsNewKey,
      replaces: () => this.awaitsReplacement(setId),
      finish: (next, key, moment) =>
        next.replacementDue && !lacksCertificate(next.settings, key) ? activate(next, key, moment) : next,
    });
  }

  /** A key that is not found may have been destroyed before a crash, or live on in the token that was meant. */
  private noteAbsent({ id, objectId }: Key): void {
    const active = [...this.parts.mirror.views.values()].flatMap((view) => view.active ?? []);
    if (active.length > 0 && active.every((key) => this.parts.hsm.problemWith(key)))
      throw failedPrecondition(
        `the token has neither key ${id} nor any active key; check that --pkcs11 names the right one`,
      );
    const message = 'it counts as destroyed; if it is in another token, remove it there';
    this.parts.log.warn('key.absent', { key_id: id, object_id: objectId, message });
  }

  private async destroy({ id }: KeySet): Promise<void> {
    const { mirror, editor, hsm } = this.parts;
    // There is no way back, so the store has the last word on what is due.
    const author = systemAuthor('scheduler', 'destroy_after has passed');
    const set = await editor.editSet(id, author, (current) => current);
    let failure: Error | undefined;
    for (const key of dueForDestruction(set, mirror.clock.now())) {
      try {
        if (!(await hsm.destroy(key))) this.noteAbsent(key);
      } catch (error) {
        // One key that the token will not part with must not keep the others alive.
        failure ??= error as Error;
        if (hsm.status.state === 'ready') continue;
        break;
      }
      await editor.editSet(set.id, author, (current, moment) => markDestroyed(current, key.id, moment));
    }
    if (failure) throw failure;
  }
}
