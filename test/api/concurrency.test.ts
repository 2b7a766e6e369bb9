import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { tempDir } from '../support/cleanup.js';
import { grpcClient } from '../support/grpc.js';
import { startServer } from '../support/server.js';

const COUNT = 5000;

test('5,000 concurrent signatures are all valid, through activations and forced garbage collection', async () => {
  const collections = join(tempDir(), 'collections');
  const server = await startServer({
    nodeArgs: ['--expose-gc', '--require', fileURLToPath(new URL('collect-garbage.cjs', import.meta.url))],
    env: { COLLECTIONS: collections },
    args: ['--max-queue', String(COUNT), '--hsm-timeout', '1m', '--request-timeout', '2m'],
  });
  const keys = [];
  for (const algorithm of ['ES256', 'PS256', 'EdDSA', 'ES256'])
    keys.push(await server.activeKey({ algorithm }));
  const settled = server.logs.length;
  const connections = Array.from({ length: 5 }, () => grpcClient(server.addresses.grpc, server.credential));

  // No call waits for another. An activation races each tenth of them.
  const calls = [];
  for (let wave = 0; wave < 10; wave++) {
    for (let n = calls.length; n < ((wave + 1) * COUNT) / 10; n++)
      calls.push(connections[n % 5]!.call(SigningKeyService.method.sign, { claims: { n } }));
    await server.admin('POST', `signing-keys/${keys[wave % keys.length].id}/activate`);
  }
  const signed = await Promise.all(calls);

  const jwks = createLocalJWKSet(await server.jwks());
  const verified = await Promise.all(signed.map(({ token }) => jwtVerify(token, jwks)));
  expect(verified.map(({ payload }) => payload.n)).toEqual([...Array(COUNT).keys()]);
  expect(new Set(verified.map(({ payload }) => payload.jti)).size).toBe(COUNT);
  expect(new Set(signed.map(({ kid }) => kid)).size).toBeGreaterThan(1);
  expect(new Set(readFileSync(collections, 'utf8').trim().split('\n'))).toEqual(
    new Set(['server', 'thread']),
  );
  // A bad signature that Keyturn caught and made again would have been logged.
  expect(
    server.logs.slice(settled).filter(({ level, event }) => level !== 'info' && event.startsWith('hsm.')),
  ).toEqual([]);
}, 300_000);
