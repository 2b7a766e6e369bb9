import { execFileSync } from 'node:child_process';
import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { afterEach, beforeAll, expect, test, vi } from 'vitest';
import { certificate } from '../support/certificates.js';
import { saved } from '../support/cleanup.js';
import { PASSWORD, Postgres } from '../support/postgres.js';
import { Store } from '../../src/store/store.js';
import { open, raw, refusal } from './support.js';

const ca = certificate('ca');
const own = certificate('server', ca, 'IP:127.0.0.1,DNS:db.test');
const trusting = `sslrootcert=${ca.certFile}`;

let postgres: Postgres;
/** Each user has the login of its name. */
const url = (query: string, user = 'keyturn', host = '127.0.0.1') =>
  `postgres://${user}:${PASSWORD}@${host}:${postgres.port}/postgres?${query}`;
const works = (location: string) =>
  expect(Store.open(location).then((store) => store.close())).resolves.toBeUndefined();

beforeAll(async () => {
  postgres = await Postgres.create();
  for (const user of ['password', 'trust', 'cert'])
    await raw(postgres.url(), `create user "${user}" superuser password '${PASSWORD}'`);
  postgres.writeFile('server.key', own.key);
  postgres.writeFile('server.crt', own.cert);
  const rules = ['password all password', 'trust all trust', 'cert all cert', 'all all scram-sha-256'];
  const hba_file = postgres.writeFile('tls.conf', rules.map((rule) => `hostssl all ${rule}\n`).join(''));
  await postgres.restart({ ssl: 'on', hba_file, ssl_ca_file: postgres.writeFile('ca.crt', ca.cert) });
});
afterEach(() => void vi.unstubAllEnvs());

test('TLS is verified, and each fault in it is named', async () => {
  for (const query of [`sslmode=verify-full&${trusting}`, trusting, 'sslmode=no-verify'])
    await works(url(query));
  expect(await refusal(url('sslmode=disable'))).toMatch(/no encryption; check the user, sslmode/);
  for (const query of ['', 'sslmode=require', 'sslmode=verify-ca', 'sslrootcert=system'])
    expect(await refusal(url(query))).toMatch(/self.signed certificate.*sslrootcert/);
  expect(await refusal(url(`${trusting}.missing`))).toMatch(/cannot read the file of sslrootcert.*\.missing/);
  expect(await refusal(url(`sslmode=verify-ca&sslrootcert=${saved('')}`))).toMatch(/holds no PEM block/);
  expect(await refusal(url(`${trusting}&sslcert=${ca.certFile}&sslkey=${ca.certFile}`))).toMatch(
    /TLS set-up was refused.*sslkey/,
  );
});

test('only verify-ca with a CA of its own leaves the name unchecked', async () => {
  const named = (host: string, query: string) => url(`hostaddr=127.0.0.1&${query}`, 'keyturn', host);
  await works(named('db.test', trusting));
  await works(named('other.test', `sslmode=verify-ca&${trusting}`));
  for (const mode of ['verify-full', 'require'])
    expect(await refusal(named('other.test', `sslmode=${mode}&${trusting}`))).toMatch(
      /does not match.*host name/,
    );
  const otherCa = `sslmode=verify-ca&sslrootcert=${certificate('other').certFile}`;
  expect(await refusal(named('db.test', otherCa))).toMatch(/TLS set-up was refused/);
});

test("the system's CAs, and a CA in a variable, are used", async () => {
  vi.stubEnv('SSL_CERT_FILE', ca.certFile);
  await works(url('sslrootcert=system'));
  vi.stubEnv('PGSSLROOTCERT', saved(Buffer.from(`\ufeff${ca.cert.replaceAll('\n', '\r\n')}`, 'utf16le')));
  for (const query of ['', 'sslmode=allow', 'sslmode=require']) await works(url(query));
});

test('a revoked certificate is refused', async () => {
  const config = saved(
    `[ca]\ndefault_ca=own\n[own]\ndatabase=${saved('')}\ndefault_md=sha256\ndefault_crl_days=2\n`,
  );
  const openssl = (...args: string[]) =>
    execFileSync(
      'openssl',
      ['ca', '-config', config, '-cert', ca.certFile, '-keyfile', ca.keyFile, ...args],
      { stdio: 'pipe' },
    );
  await works(url(`${trusting}&sslcrl=${saved(openssl('-gencrl'))}`));
  openssl('-revoke', own.certFile);
  expect(await refusal(url(`${trusting}&sslcrl=${saved(openssl('-gencrl'))}`))).toMatch(
    /certificate revoked/,
  );
});

test('channel_binding and require_auth refuse a weaker login', async () => {
  const bound = `${trusting}&channel_binding=require&connect_timeout=60`;
  await works(url(bound));
  await works(url(`${trusting}&require_auth=scram-sha-256`));
  for (const [user, method] of Object.entries({ password: 'password', trust: 'none' })) {
    await works(url(`${trusting}&channel_binding=prefer&require_auth=${method}`, user));
    expect(await refusal(url(bound, user))).toContain(
      `channel_binding is require, and the server's login (${method})`,
    );
    for (const allowed of ['scram-sha-256', `!${method}`])
      expect(await refusal(url(`${trusting}&require_auth=${allowed}`, user))).toMatch(
        /require_auth does not allow/,
      );
  }
});

test('a client certificate logs in, also with an encrypted key', async () => {
  const { certFile, keyFile } = certificate('cert', ca);
  const encrypted = saved(
    execFileSync('openssl', ['pkey', '-in', keyFile, '-aes128', '-passout', 'pass:hunter2']),
  );
  const query = `${trusting}&sslcert=${certFile}&sslkey=${encrypted}`;
  await works(url(`${query}&sslpassword=hunter2`, 'cert'));
  expect(await refusal(url(query, 'cert'))).toMatch(/check .*sslpassword/);
});

test('a password file is used if it is private', async () => {
  const file = saved(`# note\r\n127.0.0.1:1:*:*:wrong\r\n127.0.0.1:*:postgres:keyturn:${PASSWORD}\r\n`);
  const location = url(`${trusting}&passfile=${file}`).replace(`:${PASSWORD}`, '');
  chmodSync(file, 0o644);
  expect(await refusal(location)).toMatch(/give it mode 0600/);
  chmodSync(file, 0o600);
  await works(location);
});

test('a new connection reads the TLS files again, and goes by the last good ones if they are gone', async () => {
  const file = saved(ca.cert);
  const store = await open(url(`sslrootcert=${file}`));
  rmSync(file);
  await store.poll(-1);
  writeFileSync(file, certificate('other').cert);
  await expect(store.write(async () => undefined)).rejects.toThrow(/TLS set-up was refused/);
});
