import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificates.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { environment } from '../support/cli.js';
import { freePort } from '../support/port.js';
import { TestServer } from '../support/server.js';
import { forge, inSeconds, newClient, recordingSet, revoke, startVerifying } from './support.js';

const MODULES = ['mpm_event', 'authn_core', 'authz_core', 'authz_user', 'auth_openidc'];

/** Apache with mod_auth_openidc in front of one file. */
async function startGateway(endpoint: string, ca: string, credential: string) {
  const [directory, port] = [tempDir(), await freePort()];
  chmodSync(directory, 0o755);
  writeFileSync(join(directory, 'orders'), 'the orders');
  writeFileSync(join(directory, 'ca.pem'), ca);
  const configuration = `
    ${MODULES.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join('\n')}
    ServerName 127.0.0.1
    Listen 127.0.0.1:${port}
    User nobody
    Group nogroup
    PidFile pid
    ErrorLog log
    DocumentRoot ${directory}
    OIDCCryptoPassphrase for-this-test
    OIDCOAuthIntrospectionEndpoint ${endpoint}
    OIDCOAuthIntrospectionEndpointAuth client_secret_basic
    OIDCOAuthClientID gateway
    OIDCOAuthClientSecret ${credential}
    OIDCOAuthTokenExpiryClaim exp absolute mandatory
    OIDCOAuthTokenIntrospectionInterval -1
    OIDCCABundlePath ${directory}/ca.pem
    <Location />
      AuthType oauth20
      Require claim aud:orders
    </Location>`;
  writeFileSync(join(directory, 'httpd.conf'), configuration, { mode: 0o600 });
  const args = ['-d', directory, '-f', 'httpd.conf', '-X'];
  const child = spawn('/usr/sbin/apache2', args, {
    env: environment({ no_proxy: '127.0.0.1' }),
    stdio: 'inherit',
  });
  const closed = once(child, 'close');
  onCleanup(() => (child.kill('SIGKILL'), closed));
  return async (jwt: string) =>
    (await fetch(`http://127.0.0.1:${port}/orders`, { headers: { authorization: `Bearer ${jwt}` } })).status;
}

test('mod_auth_openidc lets a JWT in until it is revoked, and a forged one never', async () => {
  const server = await startVerifying();
  const { sign, key } = await recordingSet(server);
  const { token: credential } = await newClient(server, ['verify']);
  // The module takes only an https endpoint, and this test's own calls do not trust the certificate.
  const ca = certificate('ca');
  const { certFile, keyFile } = certificate('keyturn', ca, 'IP:127.0.0.1');
  const args = ['--tls-cert', certFile, '--tls-key', keyFile];
  const secure = await (await new TestServer(server.deployment, { args }).listening).tokenTried();
  const status = await startGateway(`${secure.url}/api/v1/introspect`, ca.cert, credential);
  const jwt = await sign({ sub: 'ann', aud: 'orders' });
  await expect.poll(() => status(jwt)).toBe(200);
  expect(await status(await sign({ sub: 'ann', aud: 'billing' }))).toBe(401);
  expect(await status(await forge(server, key, { sub: 'ann', aud: 'orders', exp: inSeconds(60) }))).toBe(401);
  await revoke(server, { sub: 'ann' });
  expect(await status(jwt)).toBe(401);
});
