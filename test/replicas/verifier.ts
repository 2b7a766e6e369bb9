import { setTimeout as sleep } from 'node:timers/promises';
import { createLocalJWKSet, decodeJwt, jwtVerify } from 'jose';
import type { Replica } from './cluster.js';

/** Reads the JWKS from each replica in turn, keeps it as long as its Cache-Control says, and never refetches early. */
export class PollingVerifier {
  readonly rejections: string[] = [];
  /** Until when the JWKS of a replica that is past its bound is promised to hold every key that signs. */
  trustStaleUntil = 0;
  private copy = { keys: createLocalJWKSet({ keys: [] }), until: 0 };
  /** The JWT of each key that expires last. */
  private readonly latest = new Map<string, string>();
  private turn = 0;

  constructor(
    private readonly replicas: Replica[],
    private readonly keySet: string,
  ) {}

  async verify(kid: string, jwt: string) {
    while (Date.now() >= this.copy.until) await sleep(20);
    this.latest.set(kid, jwt);
    await this.check(jwt);
  }

  /** Fetches once, and tries the new copy on the JWTs that are still alive. */
  async poll() {
    const { server } = this.replicas[this.turn++ % this.replicas.length]!;
    const asked = Date.now();
    const answer = await server.rest('GET', `/sets/${this.keySet}/.well-known/jwks.json`).catch((error) => {
      if (!server.process.killed) this.rejections.push(`no JWKS: ${error}`);
    });
    if (!answer) return;
    const [, maxAge] = /max-age=(\d+)/.exec(answer.headers.get('cache-control')!) ?? [];
    if (!maxAge && Date.now() >= this.trustStaleUntil) return;
    const until = maxAge ? asked + Number(maxAge) * 1000 : this.trustStaleUntil;
    this.copy = { keys: createLocalJWKSet(answer.body), until };
    if (Date.now() < until) await Promise.all([...this.latest.values()].map((jwt) => this.check(jwt)));
  }

  private async check(jwt: string) {
    const currentDate = new Date();
    if (decodeJwt(jwt).exp! * 1000 <= currentDate.getTime()) return;
    await jwtVerify(jwt, this.copy.keys, { currentDate }).catch((error) =>
      this.rejections.push(error.message),
    );
  }
}
