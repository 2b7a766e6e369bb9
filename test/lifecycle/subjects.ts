import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { systemAuthor } from '../../src/core/audit.js';
import type { Clock } from '../../src/core/clock.js';
import { sinceHeartbeat, withHeartbeat, type Gaps } from '../../src/core/keys/heartbeats.js';
import { createSet, updateSet } from '../../src/core/keys/key-sets.js';
import * as lifecycle from '../../src/core/keys/lifecycle.js';
import { NO_LOG, type LogFields } from '../../src/core/log.js';
import { publishedKeys, activeKey, type Key, type KeyPair, type KeySet } from '../../src/core/keys/model.js';
import type { SettingsChange } from '../../src/core/keys/settings.js';
import * as timing from '../../src/core/keys/timing.js';
import type { Moment } from '../../src/core/clock.js';
import {
  allowForStep,
  expire,
  heartbeatInterval,
  isWaiting,
  observe,
  signsInOverlap,
} from '../../src/core/keys/publication.js';
import { HSM_DEFAULTS } from '../../src/hsm/options.js';
import type { SoftHsmToken } from '../../src/hsm/softhsm.js';
import { activateKey, createKey, revokeKey, rotateKey } from '../../src/keys/keys.js';
import { Service } from '../../src/server/service.js';
import { JwsOrder } from '../../src/signing/jws-order.js';
import { ClaimsOrder, type Order } from '../../src/signing/order.js';
import { Store } from '../../src/store/store.js';
import { inputOf } from '../issuers/support.js';
import { callOf } from '../support/call.js';
import { tempDir } from '../support/cleanup.js';

export class TestClock implements Clock {
  elapsed = 0;
  offset = Date.UTC(2030, 0, 1);
  now = () => this.elapsed + this.offset;
  monotonic = () => this.elapsed;
}

/** One key set, on a clock that the test moves. */
export type Subject = Omit<CoreSubject, 'signWithRetired'> & {
  signWithRetired(exp: number): Promise<string[]>;
};

const AUTHOR = systemAuthor('dev');

/** The whole service but its listeners and timers, on SQLite and a token. */
export class ServiceSubject implements Subject {
  readonly logs: LogFields[] = [];
  service!: Service;
  readonly database = join(tempDir(), 'keyturn.db');

  constructor(
    readonly clock: TestClock,
    public token: SoftHsmToken,
  ) {}

  get set() {
    return this.service.mirror.get('default').set;
  }

  async start() {
    const note = (event: string, fields?: LogFields) => void this.logs.push({ event, ...fields });
    const store = await Store.open(this.database, { create: true, clock: this.clock });
    const hsm = { ...HSM_DEFAULTS, ...this.token, sessions: 1, timeout: 30_000 };
    this.service = new Service(
      store,
      { hsm, maxStaleness: 0 },
      { ...NO_LOG, info: note, warn: note, error: note },
    );
    await this.service.load();
    await this.service.connect();
  }

  stop() {
    return this.service.close();
  }

  tick() {
    return this.service.scheduler.tick();
  }

  fetch() {
    const { keys } = JSON.parse(this.service.mirror.noteServed('default').jwks.body.toString());
    return keys.map(({ kid }: Key) => kid) as string[];
  }

  async sign(ttl: number) {
    const order = new ClaimsOrder('default', { claimsJson: '{}', typ: '' }, ttl);
    const { key, payload } = await this.signOne(order);
    return { kid: key.kid, exp: payload.exp };
  }

  async signWithRetired(exp: number) {
    const signed = this.set.keys
      .filter(({ state }) => state === 'retired')
      .map(({ kid, algorithm: alg }) => {
        const sources = {
          signingInput: inputOf({ alg, kid }, { exp }),
          protectedHeader: '',
          payload: Buffer.of(),
        };
        return this.signOne(new JwsOrder('default', sources)).then(
          () => [kid],
          (error) => (/fetch the signer again/.test(error.message) ? [] : Promise.reject(error)),
        );
      });
    return (await Promise.all(signed)).flat();
  }

  private signOne(order: Order) {
    return this.service.signer.sign(order, callOf('test', this.service.accounts));
  }

  async configure(change: SettingsChange) {
    const { editor, mirror } = this.service;
    await editor.editSet('default', AUTHOR, (set, moment) =>
      updateSet(set, change, moment, {
        startedAt: editor.startedAt(moment),
        servedAt: mirror.get('default').servedAt,
      }),
    );
  }

  async create() {
    return (await createKey(this.service, 'default', {}, AUTHOR)).key;
  }

  async rotate() {
    return (await rotateKey(this.service, 'default', {}, AUTHOR)).key;
  }

  activate(id: string) {
    return activateKey(this.service, id, false, AUTHOR);
  }

  async revoke(id: string) {
    await revokeKey(this.service, id, true, AUTHOR);
  }
}

/** The pure rules, applied in the service's order, for runs that a token and a disk would make too slow. */
export class CoreSubject {
  #set: KeySet;
  #servedAt = 0;
  #startedAt = 0;
  #offset = 0;
  #gaps: Gaps = [];

  constructor(readonly clock: TestClock) {
    this.#set = createSet('default', 'default', {}, clock.now());
  }

  get set() {
    return this.#set;
  }

  async start() {
    this.#startedAt = this.clock.elapsed;
    this.#offset = this.clock.offset;
    this.#servedAt &&= this.clock.now();
  }

  async stop() {}

  async tick() {
    const now = this.clock.now();
    const waits = this.#set.keys.some((key) => isWaiting(this.#set, key, { now, staleness: 0 }));
    if (waits && sinceHeartbeat(this.#gaps, now) >= heartbeatInterval(this.#set.settings))
      this.#gaps = withHeartbeat(this.#gaps, now);
    this.#edit(expire);
    this.#edit((set, moment) => {
      const due = timing.dueForActivation(set, moment);
      return due ? lifecycle.activate(set, due, moment) : set;
    });
    if (timing.needsNewKey(this.#set)) await this.create();
    const destroyed = timing.dueForDestruction(this.#set, this.clock.now());
    this.#set = { ...this.#set, keys: this.#set.keys.filter((key) => !destroyed.includes(key)) };
  }

  fetch() {
    this.#servedAt = this.clock.now();
    return publishedKeys(this.#set).map(({ kid }) => kid);
  }

  async sign(ttl: number) {
    return { kid: activeKey(this.#set)!.kid, exp: Math.floor(this.clock.now() / 1000) + ttl };
  }

  /** Returns the kids of the retired keys that sign a JWT. */
  async signWithRetired() {
    const set = this.#set;
    const { keys } = set;
    return keys.filter((key) => signsInOverlap(key, set.settings, this.clock.now())).map(({ kid }) => kid);
  }

  async configure(change: SettingsChange) {
    this.#edit((set, moment) =>
      updateSet(set, change, moment, {
        startedAt: this.#startedAt + this.#offset,
        servedAt: this.#servedAt,
      }),
    );
  }

  async create() {
    const id = randomUUID();
    this.#edit((set, moment) => lifecycle.addPending(set, { id, kid: id as string } as KeyPair, moment));
    return this.#key(id);
  }

  async rotate() {
    const key = timing.successor(this.#set) ?? (await this.create());
    this.#edit((set, moment) => lifecycle.requestRotation(set, key.id, moment));
    return key;
  }

  async activate(id: string) {
    this.#edit((set, moment) => {
      lifecycle.checkActivation(set, this.#key(id), moment, false);
      return lifecycle.activate(set, this.#key(id), moment);
    });
  }

  async revoke(id: string) {
    this.#edit((set, moment) => lifecycle.revoke(set, this.#key(id), moment, null, true));
    while (this.#set.replacementDue) await this.tick();
  }

  #key(id: string) {
    return this.#set.keys.find((key) => key.id === id)!;
  }

  #edit(edit: (set: KeySet, moment: Moment) => KeySet) {
    const { offset } = this.clock;
    const moment = { now: this.clock.now(), staleness: 0 };
    if (offset !== this.#offset) {
      this.#set = allowForStep(this.#set, offset - this.#offset, moment);
      this.#servedAt &&= moment.now;
      this.#offset = offset;
    }
    this.#set = observe(this.#set, moment, this.#startedAt + offset, this.#gaps);
    this.#set = edit(this.#set, moment);
  }
}
