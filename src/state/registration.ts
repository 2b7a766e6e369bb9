import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { HEARTBEAT_MS } from '../store/replicas.js';
import type { StateParts } from './parts.js';

const LOOK_MS = 5;
/** Several times the pause between a replica's polls. */
const PATIENCE_MS = 2000;

/** Tells the other replicas, and `keyturn upgrade finish`, that this one runs and which revision it has heard of. */
export class Registration {
  private readonly id = randomUUID();
  private timer: NodeJS.Timeout | undefined;
  private writing: Promise<void> | undefined;
  private written = -1;

  constructor(private readonly parts: StateParts) {
    parts.mirror.on('revision', () => this.confirmRevocations());
  }

  /** Without replicas there is nobody to tell. */
  start(): void {
    if (!this.parts.store.shared) return;
    this.timer = setInterval(() => void this.write(), HEARTBEAT_MS);
    void this.write();
  }

  async stop(): Promise<void> {
    if (!this.timer) return;
    clearInterval(this.timer);
    this.timer = undefined;
    await this.writing;
    // A row that is left behind lapses by itself.
    await this.parts.store.replicas.deregister(this.id).catch(() => undefined);
  }

  /** Resolves with true once every replica has heard of the revocation at this revision, or soon with false. */
  async heardByAll(revision: number): Promise<boolean> {
    if (!this.parts.store.shared) return true;
    const deadline = performance.now() + PATIENCE_MS;
    do {
      const replicas = await this.parts.store.replicas.live().catch(() => undefined);
      if (replicas?.every((replica) => replica.id === this.id || replica.revision >= revision)) return true;
    } while (await sleep(LOOK_MS, performance.now() < deadline));
    return false;
  }

  private confirmRevocations(): void {
    if (this.timer && this.parts.mirror.shared.revocationRevision > this.written) void this.write();
  }

  private write(): Promise<void> {
    const { store, mirror } = this.parts;
    const { revision } = mirror;
    return (this.writing ??= store.replicas.register({ id: this.id, host: hostname(), revision }).then(
      () => {
        [this.written, this.writing] = [revision, undefined];
        this.confirmRevocations();
      },
      // The mirror reports an outage, and the next heartbeat tries again.
      () => (this.writing = undefined),
    ));
  }
}
