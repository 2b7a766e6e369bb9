import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { create, toBinary, type DescMethod } from '@bufbuild/protobuf';
import { LedgerService } from '../../src/gen/keyturn/v1/ledger_pb.js';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { grpcClient } from '../support/grpc.js';
import { deploy, startServer, type Deployment, type TestServer } from '../support/server.js';
import { h2load, type Shape, type Target } from './h2load.js';

export type Way = 'gRPC listener' | 'gRPC on the main listener' | 'REST';

export interface Work {
  way: Way;
  /** 0 for Sign. */
  batch: number;
  /** SignJws in place of Sign. */
  jws?: boolean;
  /** Verify of this JWT in place of Sign. */
  verify?: string;
}

export const GRPC_SIGN: Work = { way: 'gRPC listener', batch: 0 };
export const CLAIMS = { sub: 'user-1', aud: 'orders', scope: 'read write' };

const POLICY = {
  key_sets: ['default'],
  audiences: ['orders'],
  subjects: ['user-*'],
  max_ttl: '1h',
  rate_limit: 1e6,
};
const { sign, signBatch, signJws } = SigningKeyService.method;

/** What Sign would make of the claims. */
function signingInputFor({ kid, alg }: any) {
  const now = Math.floor(Date.now() / 1000);
  const parts = [
    { alg, kid, typ: 'JWT' },
    { ...CLAIMS, iat: now, exp: now + 3000, jti: randomUUID() },
  ];
  return parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
}

function requestOf({ batch, jws, verify }: Work, signingInput: string): [DescMethod, object] {
  if (verify) return [LedgerService.method.verify, { token: verify }];
  if (jws) return [signJws, { signingInput }];
  const one = { claimsJson: JSON.stringify(CLAIMS) };
  return batch === 0 ? [sign, one] : [signBatch, { requests: Array(batch).fill(one) }];
}

/** A Keyturn under test: one active key, a client under a policy, and the log going to a file. */
export class Subject {
  private readonly grpc;
  private readonly signingInput: string;

  private constructor(
    readonly server: TestServer,
    readonly key: any,
    readonly credential: string,
  ) {
    this.signingInput = signingInputFor(key.public_key);
    this.grpc = {
      grpc: grpcClient(server.addresses.grpc, credential),
      http: grpcClient(server.addresses.http, credential),
    };
  }

  static async start(algorithm: string, given?: Deployment, args: string[] = [], cli?: string) {
    const deployment = given ?? (await deploy({}, cli));
    const server = await startServer({ deployment, args, cli, logFile: join(deployment.directory, 'log') });
    while ((await server.rest('GET', '/readyz')).status !== 200) await sleep(50);
    const key = await server.activeKey({ algorithm });
    const { token } = await server.admin('POST', 'clients', {
      name: 'bench',
      scopes: ['sign'],
      policy: POLICY,
    });
    return new Subject(server, key, token);
  }

  /** The same Keyturn, under another credential. */
  calledWith(credential: string) {
    return new Subject(this.server, this.key, credential);
  }

  target(work: Work): Target {
    const authorization = `Bearer ${this.credential}`;
    const [method, request] = requestOf(work, this.signingInput);
    if (work.way === 'REST' && work.jws) {
      const url = `${this.server.url}/api/v1/sign-jws`;
      return { url, http1: true, headers: { authorization }, body: JSON.stringify(request) };
    }
    if (work.way === 'REST') {
      const url = `${this.server.url}/api/v1/${work.batch === 0 ? 'sign' : 'sign-batch'}`;
      const body =
        work.batch === 0 ? { claims: CLAIMS } : { requests: Array(work.batch).fill({ claims: CLAIMS }) };
      return { url, http1: true, headers: { authorization }, body: JSON.stringify(body) };
    }
    const message = toBinary(method.input, create(method.input, request as any));
    const body = Buffer.concat([Buffer.alloc(5), message]);
    body.writeUInt32BE(message.length, 1);
    const address = this.server.addresses[work.way === 'gRPC listener' ? 'grpc' : 'http'];
    const headers = { authorization, 'content-type': 'application/grpc', te: 'trailers' };
    return { url: `http://${address}/${method.parent.typeName}/${method.name}`, headers, body };
  }

  /** The same call as the load makes, from a client that can read the answer. Returns its JWTs. */
  async call(work: Work): Promise<string[]> {
    const { url, body } = this.target(work);
    const answer =
      work.way === 'REST'
        ? await this.server.ok('POST', new URL(url).pathname, body, { credential: this.credential })
        : await this.grpc[work.way === 'gRPC listener' ? 'grpc' : 'http'].call(
            ...requestOf(work, this.signingInput),
          );
    if (work.jws) return [`${this.signingInput}.${answer.signature}`];
    return (answer.results ?? [answer]).map(({ token }: any) => token);
  }

  /** h2load cannot see a gRPC status, so successes are read from the service's own counters. */
  async counters() {
    const before = performance.now();
    const { text } = await this.server.rest('GET', '/metrics');
    const read = (pattern: string) => Number(new RegExp(`^keyturn_${pattern} (\\S+)`, 'm').exec(text)?.[1]);
    return {
      signed: read('signatures_total{key_set="default"}'),
      verified: read('verifications_total{result="valid"}'),
      refused: read('sign_errors_total{code="resource_exhausted"}'),
      seconds: (before + performance.now()) / 2000,
    };
  }

  /** JWTs a second once the load has settled. `during` runs beside it; by default it verifies a sample. */
  async rate(
    work: Work,
    seconds: number,
    { shape, settle = 2, during }: { shape?: Shape; settle?: number; during?: () => Promise<void> } = {},
  ) {
    const start = await this.counters();
    const load = h2load(this.target(work), settle + seconds + 1, shape);
    await sleep(settle * 1000);
    const first = await this.counters();
    const sampled = sleep(500 * seconds).then(during ?? (() => this.call(work)));
    await sleep(seconds * 1000);
    const last = await this.counters();
    const [{ succeeded }, sample] = await Promise.all([load, sampled]);
    for (const jwt of sample ?? []) await this.server.verify(jwt);

    const entries = Math.max(work.batch, 1);
    const inFlight = shape ? shape.connections * shape.streams : 64;
    if ((last.signed - start.signed) / entries > succeeded + inFlight)
      throw new Error('counted JWTs never arrived');
    const each = (name: 'signed' | 'verified' | 'refused') =>
      (last[name] - first[name]) / (last.seconds - first.seconds);
    return { signed: each('signed'), verified: each('verified'), refused: each('refused') };
  }
}
