import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { createRemoteJWKSet, jwtVerify } from 'jose';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { Store } from '../../src/store/store.js';
import { onCleanup } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { grpcClient } from '../support/grpc.js';
import type { Target } from './h2load.js';
import type { Subject, Work } from './subject.js';

async function startPeer(name: string, ...args: string[]) {
  const script = join(import.meta.dirname, name);
  const env = { ...process.env, NODE_ENV: 'production' };
  const child = spawn(process.execPath, [script, ...args], { env, stdio: ['ignore', 'pipe', 'ignore'] });
  onCleanup(() => child.kill());
  for await (const line of createInterface(child.stdout)) if (line.startsWith('http://')) return line;
  throw new Error(`the peer ${args[0]} did not start`);
}

export async function bareServer(body: string): Promise<Target> {
  return { url: await startPeer('peer-server.mjs', 'bare', body), http1: true };
}

export async function emptyGrpc(kind: 'http2' | 'grpc-js'): Promise<Target> {
  const headers = { 'content-type': 'application/grpc', te: 'trailers' };
  return {
    url: `${await startPeer('empty-grpc.mjs', kind)}/bench.Empty/Call`,
    headers,
    body: Buffer.alloc(5),
  };
}

/** Signs with the subject's own key, and takes the same request. */
export async function bareConnect(subject: Subject, work: Work): Promise<Target> {
  const { database, token } = subject.server.deployment;
  const store = await Store.open(database);
  const { key } = (await store.read((reader) => reader.key('kid', subject.key.kid)))!;
  await store.close();
  const peer = await startPeer('bare-connect.mjs', JSON.stringify({ uri: token.uri, env: token.env, key }));
  const signed = await grpcClient(new URL(peer).host).call(SigningKeyService.method.sign, {
    claimsJson: '{}',
  });
  await subject.server.verify(signed.token);
  const target = subject.target(work);
  return { ...target, url: peer + new URL(target.url).pathname };
}

/** Client-credentials JWTs under an ES256 key in its own memory. */
export async function oidcProvider(): Promise<Target> {
  const url = await startPeer('peer-server.mjs', 'oidc-provider');
  const headers = {
    authorization: `Basic ${btoa('bench:bench')}`,
    'content-type': 'application/x-www-form-urlencoded',
  };
  const body = 'grant_type=client_credentials&scope=read+write';
  const answer: any = await (await fetch(`${url}/token`, { method: 'POST', headers, body })).json();
  await jwtVerify(answer.access_token, createRemoteJWKSet(new URL('/jwks', url)), { algorithms: ['ES256'] });
  return { url: `${url}/token`, http1: true, headers, body };
}

/** The subject's own token and key, without Keyturn. */
export async function tokenAlone({ server, key }: Subject, threads: number, seconds: number) {
  const { uri, env } = server.deployment.token;
  const job = { ...uri, objectId: key.object_id, algorithm: key.public_key.alg, threads, seconds };
  const script = join(import.meta.dirname, 'token-alone.mjs');
  const { stdout, stderr } = await run(process.execPath, [script, JSON.stringify(job)], { env });
  if (!stdout) throw new Error(stderr);
  return JSON.parse(stdout) as { rate: number; median: number };
}

/** Any other signer: a command that takes an algorithm and seconds, and prints its JWTs a second. */
export async function otherSigner(command: string, algorithm: string, seconds: number) {
  const { stdout, stderr } = await run(command, [algorithm, String(seconds)]);
  if (!(Number(stdout) > 0)) throw new Error(`${command} printed no rate: ${stdout}${stderr}`);
  return Number(stdout);
}
