import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { SignJWT, createRemoteJWKSet, decodeProtectedHeader, jwtVerify } from 'jose';
import { expect, onTestFinished, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { blocksOf, follow } from '../support/pages.js';
import { deploy, startServer, uriOf } from '../support/server.js';
import { importPair } from '../support/token-tools.js';

const ISSUER = 'https://auth.example.com';

function oldKey(kid: string) {
  const pair = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const jwk = { ...pair.publicKey.export({ format: 'jwk' }), kid, alg: 'RS256', use: 'sig' };
  const issue = () =>
    new SignJWT({ iss: ISSUER })
      .setProtectedHeader({ alg: 'RS256', kid })
      .setExpirationTime('1h')
      .sign(pair.privateKey);
  return { ...pair, jwk, issue };
}

test.each(['a PEM file', 'the token'])(
  'the page moves a key in from %s without one rejected JWT',
  async (from) => {
    const [former, current] = [oldKey('2024-01'), oldKey('2025-01')];
    const [cwd, deployment] = [tempDir(), await deploy()];
    const { token } = deployment;
    writeFileSync(join(cwd, 'former.pub'), former.publicKey.export({ type: 'spki', format: 'pem' }));
    if (from === 'the token') await importPair(token, 'signer-2025', '2025', current);
    else writeFileSync(join(cwd, 'signer.pem'), current.privateKey.export({ type: 'pkcs1', format: 'pem' }));
    const server = await startServer({ deployment });
    await server.admin('PATCH', 'key-sets/default', { jwks_max_age: 1, publish_delay: 2 });

    // The address that verifiers use, and the issuer that callers use.
    let jwks = async () => ({ keys: [current.jwk, former.jwk] });
    let issue = current.issue;
    const front = createServer(
      (_, response) => void jwks().then((keys) => response.end(JSON.stringify(keys))),
    );
    await once(front.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void front.close());
    // It never fetches again for a kid that it does not know.
    const keys = createRemoteJWKSet(new URL(`http://127.0.0.1:${(front.address() as AddressInfo).port}`), {
      cacheMaxAge: 1000,
      cooldownDuration: Infinity,
      timeoutDuration: 60_000,
    });
    const lasting = [await former.issue(), await current.issue()];
    const [kids, rejections] = [new Set<unknown>(), [] as unknown[]];
    let [rounds, moving] = [0, true];
    onTestFinished(() => void (moving = false));
    const polling = (async () => {
      for (; moving; rounds++, await sleep(20)) {
        for (const jwt of [...lasting, await issue()]) {
          await jwtVerify(jwt, keys, { issuer: ISSUER }).catch((error) => rejections.push(error));
          kids.add(decodeProtectedHeader(jwt).kid);
        }
      }
    })();

    const [importing, configuring, adopting, rotating] = blocksOf('adoption.md') as [
      string,
      string,
      string,
      string,
    ];
    const step = (block: string) =>
      follow(block, server, { cwd, env: { ...token.env, KEYTURN_PKCS11: uriOf(token) } });
    if (from === 'a PEM file') await step(importing);
    await step(configuring);
    await step(adopting);
    expect(JSON.parse(await step('keyturn jwks'))).toEqual(await jwks());
    jwks = () => server.jwks();
    issue = async () => (await server.sign()).token;
    lasting.push(await issue());
    await step(rotating);

    await expect.poll(() => kids.size).toBe(3);
    const enough = rounds + 10;
    await expect.poll(() => rounds).toBeGreaterThan(enough);
    moving = false;
    await polling;
    expect(rejections).toEqual([]);
    expect(decodeProtectedHeader(lasting[2]!).kid).toBe('2025-01');
  },
);
