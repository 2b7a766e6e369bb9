import { systemAuthor } from '../core/audit.js';
import { backoff } from '../core/backoff.js';
import { failedPrecondition, messageOf } from '../core/errors.js';
import { activate, markDestroyed } from '../core/keys/lifecycle.js';
import type { Log } from '../core/log.js';
import { lacksCertificate, type Key, type KeySet } from '../core/keys/model.js';
import { dueForActivation, dueForDestruction, needsNewKey } from '../core/keys/timing.js';
import { expire } from '../core/keys/publication.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Editor } from '../state/editor.js';
import type { KeyMaker } from './key-maker.js';
import type { Mirror } from '../state/mirror.js';
import type { Intents } from './intents.js';

/** One kind of work on one set. Each fails and backs off by itself, so that none holds up another. */
interface Task {
  running: Promise<void> | undefined;
  failures: number;
  retryAt: number;
  /** When the set's keys or settings had last changed, at the last try. */
  changedAt?: number;
}

const TICK_MS = 200;
const SWEEP_MS = 5000;
const LONGEST_PAUSE_MS = 30_000;

/** Does what the lifecycle says is due. Each step is checked again in its transaction, so any replica may run it. */
export class Scheduler {
  private readonly tasks = new Map<string, Task>();
  private sweptAt = -Infinity;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly mirror: Mirror,
    private readonly editor: Editor,
    private readonly maker: KeyMaker,
    private readonly intents: Intents,
    private readonly hsm: Hsm,
    private readonly log: Log,
  ) {
    hsm.onChange(() => {
      if (hsm.status.state === 'ready') for (const task of this.tasks.values()) task.retryAt = 0;
    });
  }

  start(): void {
    this.timer = setInterval(() => void this.tick(), TICK_MS);
  }

  /** Resolves when the work under way has ended. */
  async stop(): Promise<void> {
    clearInterval(this.timer);
    await Promise.all([...this.tasks.values()].flatMap(({ running }) => running ?? []));
  }

  /** Starts whatever is due, and resolves when that has ended or failed. */
  async tick(): Promise<void> {
    const { moment, clock } = this.mirror;
    const started: (Promise<void> | undefined)[] = [];
    for (const { set, refusal } of this.mirror.views.values()) {
      if (refusal) continue;
      const observed = this.editor.observed(set, moment);
      if (this.editor.hasStepFor(set.id) || expire(observed, moment) !== set) {
        started.push(this.run('upkeep', set, () => this.keepUp(set)));
      }
      const due = dueForActivation(observed, moment);
      if (due ?? needsNewKey(set)) started.push(this.run('rotation', set, () => this.rotate(set, due)));
      if (dueForDestruction(set, moment.now).length > 0) {
        started.push(this.run('destruction', set, () => this.destroy(set)));
      }
    }
    if (
      this.hsm.status.state === 'ready' &&
      (this.intents.hasLeftovers || clock.monotonic() - this.sweptAt > SWEEP_MS)
    ) {
      this.sweptAt = clock.monotonic();
      started.push(this.run('sweep', undefined, () => this.intents.sweep()));
    }
    await Promise.all(started.flatMap((running) => running ?? []));
  }

  private run(kind: string, set: KeySet | undefined, work: () => Promise<void>): Promise<void> | undefined {
    const { clock } = this.mirror;
    const name = `${kind} ${set?.id ?? ''}`;
    const task: Task = this.tasks.get(name) ?? { running: undefined, failures: 0, retryAt: 0 };
    // A change may have removed the cause, or revoked the active key, whose replacement must not wait.
    const changedAt = set ? Math.max(set.jwksChangedAt, set.updatedAt) : 0;
    if (task.running || (clock.monotonic() < task.retryAt && changedAt === task.changedAt)) return undefined;
    task.changedAt = changedAt;
    this.tasks.set(name, task);
    task.running = work().then(
      () => void this.tasks.delete(name),
      (error: unknown) => {
        // Upkeep vouches that the JWKS is served, so a long pause in it would postpone rotations.
        const pause = backoff(++task.failures, 500, kind === 'upkeep' ? 1000 : LONGEST_PAUSE_MS);
        task.retryAt = clock.monotonic() + pause;
        task.running = undefined;
        this.log.error(`${kind}.failed`, {
          key_set: set?.name,
          message: messageOf(error),
          retry_in: pause / 1000,
        });
      },
    );
    return task.running;
  }

  private async keepUp(set: KeySet): Promise<void> {
    await this.editor.editSet(set.id, systemAuthor('scheduler', 'published_until has passed'), expire);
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
      await this.hsm.proveFirst(due);
      set = await this.editor.editSet(setId, author, (current, moment) => {
        const key = dueForActivation(current, moment);
        return key?.id === due.id ? activate(current, key, moment) : current;
      });
    }
    if (!needsNewKey(set)) return;
    const { algorithm, rsaBits } = set.settings;
    await this.maker.make({
      setId,
      spec: { algorithm, rsaBits },
      author,
      wanted: needsNewKey,
      replaces: () => this.mirror.views.get(setId)?.set.replacementDue === true,
      finish: (next, key, moment) =>
        next.replacementDue && !lacksCertificate(next.settings, key) ? activate(next, key, moment) : next,
    });
  }

  /** A key that is not found may have been destroyed before a crash, or live on in the token that was meant. */
  private noteAbsent({ id, objectId }: Key): void {
    const active = [...this.mirror.views.values()].flatMap((view) => view.active ?? []);
    if (active.length > 0 && active.every((key) => this.hsm.problemWith(key)))
      throw failedPrecondition(
        `the token has neither key ${id} nor any active key; check that --pkcs11 names the right one`,
      );
    const message = 'it counts as destroyed; if it is in another token, remove it there';
    this.log.warn('key.absent', { key_id: id, object_id: objectId, message });
  }

  private async destroy({ id }: KeySet): Promise<void> {
    // There is no way back, so the store has the last word on what is due.
    const author = systemAuthor('scheduler', 'destroy_after has passed');
    const set = await this.editor.editSet(id, author, (current) => current);
    let failure: Error | undefined;
    for (const key of dueForDestruction(set, this.mirror.clock.now())) {
      try {
        if (!(await this.hsm.destroy(key))) this.noteAbsent(key);
      } catch (error) {
        // One key that the token will not part with must not keep the others alive.
        failure ??= error as Error;
        if (this.hsm.status.state === 'ready') continue;
        break;
      }
      await this.editor.editSet(set.id, author, (current, moment) => markDestroyed(current, key.id, moment));
    }
    if (failure) throw failure;
  }
}
