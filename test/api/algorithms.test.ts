import { calculateJwkThumbprint, createRemoteJWKSet, jwtVerify } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { CLASSICAL_ALGORITHMS } from '../../src/core/keys/algorithms.js';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { grpcClient } from '../support/grpc.js';
import { startServer, type TestServer } from '../support/server.js';

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
});

test.each(CLASSICAL_ALGORITHMS)(
  'a JWT signed with %s over gRPC verifies from the JWKS',
  async (algorithm) => {
    const key = await server.activeKey({ algorithm });
    expect(key.kid).toBe(await calculateJwkThumbprint(key.public_key));
    for (const address of [server.addresses.grpc, server.addresses.http]) {
      const { call } = grpcClient(address, server.credential);
      const { token } = await call(SigningKeyService.method.sign, { claims: { sub: 'user-1' } });
      const jwks = createRemoteJWKSet(new URL('/.well-known/jwks.json', server.url));
      const { payload, protectedHeader } = await jwtVerify(token, jwks);
      expect(protectedHeader).toEqual({ alg: algorithm, kid: key.kid, typ: 'JWT' });
      expect(payload.sub).toBe('user-1');
    }
  },
);

test('keys and credentials survive a restart', async () => {
  const key = await server.activeKey();
  const before = await server.sign();
  expect(await server.stop()).toBe(0);
  server = await server.restart();
  const after = await server.sign();
  expect(after.kid).toBe(key.kid);
  for (const { token } of [before, after]) await server.verify(token);
});
