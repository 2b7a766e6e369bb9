import { spawn } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { jwtVerify } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { blocksOf, follow } from '../support/pages.js';
import { freePort } from '../support/port.js';
import { startServer, type TestServer } from '../support/server.js';

const [forHaproxy, forEntra] = blocksOf('certificates.md') as [string, string];

let server: TestServer;
beforeAll(async () => void (server = await startServer()));

test('HAProxy verifies from the PEM directory, through a rotation and revocations', async () => {
  const [cwd, port] = [tempDir(), await freePort()];
  const rest = 'defaults\n timeout client 60s\nbackend app\n mode http\n http-request return status 204\n';
  writeFileSync(join(cwd, 'app.cfg'), rest);

  /** Follows the recipe, and has a new HAProxy judge each JWT. */
  async function statusesOf(...jwts: string[]) {
    await follow(forHaproxy.replace('bind :8080', `bind 127.0.0.1:${port}`), server, { cwd });
    const env = { PATH: `${process.env.PATH}:/usr/sbin` };
    const haproxy = spawn('haproxy', ['-f', 'app.cfg', '-f', 'api.cfg'], { cwd, env, stdio: 'ignore' });
    onCleanup(() => haproxy.kill());
    const ask = async (jwt: string) => {
      const headers = { authorization: `Bearer ${jwt}`, connection: 'close' };
      return (await fetch(`http://127.0.0.1:${port}`, { headers })).status;
    };
    await expect.poll(() => ask('none')).toBe(403);
    const statuses = await Promise.all(jwts.map(ask));
    haproxy.kill();
    await once(haproxy, 'close');
    return statuses;
  }
  const jwt = async (aud = 'api', ttl = 900) => (await server.sign({ aud }, { ttl })).token as string;
  const revoke = ({ id }: any) =>
    server.admin('POST', `signing-keys/${id}/revoke`, { skip_replacement: true });

  const first = await server.activeKey({ algorithm: 'RS256' });
  const [old, brief, foreign] = [await jwt(), await jwt('api', 1), await jwt('other')];
  const second = await server.activeKey({ algorithm: 'RS256' });
  const fresh = await jwt();
  const forged = fresh.replace(/[^.]*$/, old.split('.')[2]!);
  await expect.poll(() => server.verify(brief).catch(({ code }) => code)).toBe('ERR_JWT_EXPIRED');
  expect(await statusesOf(old, fresh, brief, foreign, forged)).toEqual([204, 204, 403, 403, 403]);
  await revoke(first);
  expect(await statusesOf(old, fresh)).toEqual([403, 204]);
  await revoke(second);
  expect(await statusesOf(fresh)).toEqual([403]);
});

test('the client assertion names the certificate to upload, and verifies under it', async () => {
  const cwd = tempDir();
  const assertion = (await follow(forEntra, server, { cwd })).trim().split('\n').at(-1)!;
  const uploaded = new X509Certificate(readFileSync(join(cwd, 'entra.crt')));
  const { protectedHeader } = await jwtVerify(assertion, uploaded.publicKey, {
    issuer: 'your-client-id',
    subject: 'your-client-id',
    audience: 'https://login.microsoftonline.com/your-tenant-id/oauth2/v2.0/token',
    requiredClaims: ['jti', 'nbf', 'exp'],
  });
  const encoded = (print: string) => Buffer.from(print.replaceAll(':', ''), 'hex').toString('base64url');
  expect(protectedHeader).toMatchObject({
    alg: 'PS256',
    typ: 'JWT',
    x5t: encoded(uploaded.fingerprint),
    'x5t#S256': encoded(uploaded.fingerprint256),
  });
});
