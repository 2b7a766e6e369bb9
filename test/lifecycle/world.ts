import { KeyturnError } from '../../src/core/errors.js';
import { activeKey, publishedKeys } from '../../src/core/keys/model.js';
import type { SettingsChange } from '../../src/core/keys/settings.js';
import type { Subject } from './subjects.js';

/** The period of the verifiers that ignore Cache-Control. No test sets a shorter publish_delay. */
export const POLL_SECONDS = 3;

/** Not `expect`, which is too slow for a million checks. */
function hold(condition: boolean, failure: string) {
  if (!condition) throw new Error(failure);
}

/**
 * The verifiers and the JWTs around a subject. Some verifier fetches the JWKS every second, and keeps its copy for as
 * long as it may. None refetches on an unknown kid. One that finds the service down asks again a second later.
 */
export class World {
  rotations = 0;
  inOverlap = 0;
  largestJwks = 0;
  /** By their kids: the copies in use, and until when. All times here but `exp` are true ones. */
  private readonly copies = new Map<string, number>();
  /** By kid: when its last JWT ends, by its lifetime and by the service's clock. It is live until both have passed. */
  private readonly live = new Map<string, { ends: number; exp: number }>();
  private readonly publishedAt = new Map<string, number>();
  /** Keys that took over from a revoked one, which cannot wait for verifiers. */
  private readonly heirs = new Set<string>();
  private active = { kid: '', since: 0 };
  private requested = false;

  constructor(readonly subject: Subject) {}

  get clock() {
    return this.subject.clock;
  }

  get settings() {
    return this.subject.set.settings;
  }

  get activeKid() {
    return activeKey(this.subject.set)?.kid;
  }

  async begin(settings: SettingsChange) {
    await this.subject.start();
    await this.subject.configure({ algorithm: 'ES256', strictActivation: true, ...settings });
    await this.subject.activate((await this.subject.create()).id);
    this.noteActivation();
    this.poll();
  }

  async sign(ttl = this.settings.maxTtl) {
    const lifetime = Math.min(ttl, this.settings.maxTtl);
    const { kid: active, exp } = await this.subject.sign(lifetime);
    // Some issuer has cached each key that ever signed.
    const retired = await this.subject.signWithRetired(exp);
    this.inOverlap += retired.length;
    hold(retired.length === 0 || this.settings.signingOverlap > 0, 'a retired key signed without an overlap');
    for (const kid of [active, ...retired]) {
      const { ends = 0, exp: last = 0 } = this.live.get(kid) ?? {};
      this.live.set(kid, {
        ends: Math.max(ends, this.clock.elapsed + lifetime * 1000),
        exp: Math.max(last, exp),
      });
    }
    this.verify();
  }

  async wait(seconds: number) {
    for (let second = 0; second < seconds; second++) {
      this.clock.elapsed += 1000;
      this.poll();
      await this.tick();
    }
  }

  async restart(downSeconds: number) {
    await this.tick();
    await this.subject.stop();
    this.clock.elapsed += downSeconds * 1000;
    for (const [kids, until] of this.copies)
      this.copies.set(kids, Math.max(until, this.clock.elapsed + 1000));
    await this.subject.start();
    await this.tick();
  }

  async step(seconds: number) {
    this.clock.offset += seconds * 1000;
    // A step forward may end the active key's period, as it cannot be told from a clock being put right.
    if (seconds > 0) this.active.since -= seconds * 1000;
    await this.tick();
  }

  async rotate() {
    const key = await this.subject.rotate();
    this.requested = true;
    this.verify();
    return key;
  }

  /** With strict_activation, an activation is either refused or safe. */
  async activate(choice: number) {
    const refusal = await this.subject.activate(this.pick(choice).id).catch((error) => error);
    if (refusal && !(refusal instanceof KeyturnError && refusal.message.includes('strict_activation')))
      throw refusal;
    this.noteActivation();
    await this.sign();
  }

  async revoke(choice: number) {
    const { id, kid, state } = this.pick(choice);
    await this.subject.revoke(id);
    this.live.delete(kid);
    hold(!this.subject.fetch().includes(kid), 'a revoked key is still published');
    while (!this.activeKid) await this.subject.tick();
    if (state === 'active') this.heirs.add(this.activeKid);
    this.noteActivation();
  }

  verify() {
    const { elapsed } = this.clock;
    const { keys } = this.subject.set;
    hold(keys.filter(({ state }) => state === 'active').length === 1, 'there is not exactly one active key');
    for (const { kid } of keys) if (!this.publishedAt.has(kid)) this.publishedAt.set(kid, elapsed);
    const published = publishedKeys(this.subject.set).map(({ kid }) => kid);
    this.largestJwks = Math.max(this.largestJwks, published.length);
    for (const [kid, { ends, exp }] of this.live) {
      if (ends <= elapsed && exp * 1000 <= this.clock.now()) {
        this.live.delete(kid);
        continue;
      }
      hold(published.includes(kid), 'a key left the JWKS while its JWT was live');
      for (const [kids, until] of this.copies) {
        hold(until <= elapsed || kids.includes(kid) || this.heirs.has(kid), 'a verifier rejected a live JWT');
      }
    }
  }

  private pick(choice: number) {
    const keys = publishedKeys(this.subject.set);
    return keys[choice % keys.length]!;
  }

  private poll() {
    const { elapsed } = this.clock;
    for (const [kids, until] of this.copies) if (until <= elapsed) this.copies.delete(kids);
    const kids = this.subject.fetch().join();
    const until = elapsed + Math.max(this.settings.jwksMaxAge, POLL_SECONDS) * 1000;
    this.copies.set(kids, Math.max(until, this.copies.get(kids) ?? 0));
  }

  /** A JWT of the longest lifetime is signed on either side of the scheduler's work. */
  private async tick() {
    await this.sign();
    await this.subject.tick();
    if (this.activeKid !== this.active.kid) {
      const { elapsed } = this.clock;
      const { publishDelay, rotationPeriod } = this.settings;
      const served = elapsed - (this.publishedAt.get(this.activeKid!) ?? elapsed);
      hold(served >= publishDelay * 1000, 'a key was activated before publish_delay had passed');
      const periodOver = elapsed - this.active.since >= (rotationPeriod ?? Infinity) * 1000;
      hold(this.requested || periodOver, 'a rotation came that nobody had asked for and that was not due');
      this.rotations++;
      this.noteActivation();
      await this.sign();
    }
    this.verify();
  }

  private noteActivation() {
    if (this.activeKid === this.active.kid) return;
    this.active = { kid: this.activeKid!, since: this.clock.elapsed };
    this.requested = false;
  }
}
