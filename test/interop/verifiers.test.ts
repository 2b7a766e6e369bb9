import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { createRemoteJWKSet, jwtVerify } from 'jose';
import jsonwebtoken from 'jsonwebtoken';
import jwksRsa from 'jwks-rsa';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup } from '../support/cleanup.js';
import { buildGo } from '../support/go.js';
import { startServer, type TestServer } from '../support/server.js';

/** Gives the JWT's subject. It lives through the whole file, with its cache, as a relying party's would. */
type Verifier = (jwt: string) => Promise<unknown>;

const audience = 'shop';
const SET = { key_set: 'login' };
const beside = (name: string) => fileURLToPath(new URL(name, import.meta.url));

let server: TestServer;
let verifiers: Record<string, Verifier>;
const issued: string[] = [];

function inProcess(program: string, args: string[]): Verifier {
  const env = { ...process.env, no_proxy: '127.0.0.1' };
  const child = spawn(program, args, { env, stdio: ['pipe', 'pipe', 'inherit'] });
  onCleanup(() => child.kill());
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return async (jwt) => {
    child.stdin.write(`${jwt}\n`);
    return (await lines.next()).value;
  };
}

beforeAll(async () => {
  let goVerifier;
  [server, goVerifier] = await Promise.all([startServer(), buildGo(beside('verify.go'))]);
  const issuer = `${server.url}/sets/login`;
  await server.admin('POST', 'key-sets', { name: 'login', issuer, jwks_max_age: 1, publish_delay: 1 });
  await server.activeKey({ ...SET, algorithm: 'RS256' });

  const jwksUri = `${issuer}/.well-known/jwks.json`;
  // Its pause of 30 s between fetches is scaled down with publish_delay.
  const remote = createRemoteJWKSet(new URL(jwksUri), { cooldownDuration: 500 });
  const client = jwksRsa({ jwksUri });
  verifiers = {
    jose: async (jwt) => (await jwtVerify(jwt, remote, { issuer, audience })).payload.sub,
    async jsonwebtoken(jwt) {
      const key = await client.getSigningKey(jsonwebtoken.decode(jwt, { complete: true })!.header.kid);
      return jsonwebtoken.verify(jwt, key.getPublicKey(), { issuer, audience }).sub;
    },
    PyJWT: inProcess('/usr/bin/python3', [beside('verify.py'), issuer, audience]),
    'go-oidc': inProcess(goVerifier, [issuer, audience]),
  };
});

async function verdicts(jwt: string) {
  const entries = Object.entries(verifiers).map(async ([name, verify]) => [
    name,
    await verify(jwt).catch((error) => `rejected: ${error}`),
  ]);
  return Object.fromEntries(await Promise.all(entries));
}

const fromAll = (verdict: unknown) =>
  Object.fromEntries(Object.keys(verifiers).map((name) => [name, verdict]));

async function signAndVerify() {
  const { token, kid } = await server.sign({ sub: 'user-1', aud: audience }, SET);
  expect(await verdicts(token)).toEqual(fromAll('user-1'));
  return { token, kid };
}

test('each verifier accepts a JWT, and rejects one whose claims were changed', async () => {
  const { token } = await signAndVerify();
  issued.push(token);
  const other = await server.sign({ sub: 'user-2', aud: audience }, SET);
  const mixed = other.token.replace(/[^.]+$/, token.split('.')[2]);
  expect(await verdicts(mixed)).toEqual(fromAll(expect.stringMatching(/^rejected: .*signature/i)));
});

test.each(['RS256', 'ES256', 'PS256', 'ES512'])(
  'none rejects a JWT during a rotation to %s',
  async (algorithm) => {
    const next = await server.admin('POST', 'signing-keys/rotate', { ...SET, algorithm });
    // Not a poll, which would try again after a rejection.
    let signed;
    do signed = await signAndVerify();
    while (signed.kid !== next.kid);
    issued.push(signed.token);
    for (const jwt of issued) expect(await verdicts(jwt)).toEqual(fromAll('user-1'));
  },
);
