import { cpSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { keyturn, run } from '../support/cli.js';
import { startServer, withFreePorts } from '../support/server.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const PKCS11 = ['--pkcs11', 'pkcs11:token=a?module-path=/no/such.so'];

/** The package as `npm install --ignore-scripts` leaves it. */
function withoutAddons() {
  const root = tempDir();
  for (const name of ['dist', 'package.json'])
    cpSync(join(ROOT, name), join(root, name), { recursive: true });
  mkdirSync(join(root, 'node_modules'));
  for (const name of readdirSync(join(ROOT, 'node_modules'))) {
    const [from, to] = [ROOT, root].map((base) => join(base, 'node_modules', name));
    if (!['pkcs11js', 'better-sqlite3'].includes(name)) symlinkSync(from, to);
    else cpSync(from, to, { recursive: true, filter: (path) => path !== join(from, 'build') });
  }
  return root;
}

test('an addon that is not built is named, with the cure', async () => {
  const root = withoutAddons();
  for (const [addon, args] of [
    ['pkcs11js', ['doctor', ...PKCS11]],
    ['better-sqlite3', ['init', '--database', join(root, 'keyturn.db')]],
  ] as const) {
    expect(await run(process.execPath, [join(root, 'dist/cli/main.js'), ...args])).toMatchObject({
      code: 78,
      stderr: expect.stringMatching(`addon ${addon} is not built.*npm rebuild`),
    });
  }
});

test.each([
  [
    ['--listen', 'postgres://keyturn:hunter2@db/keyturn'],
    78,
    '"postgres://keyturn:[hidden]@db/keyturn" is not',
  ],
  [['--kubernetes-socket', '@signer'], 78, 'an abstract socket'],
  [['--kubernetes-socket', 'false'], 78, 'a path or off'],
  [['--kubernetes-key-set', '--tls-client-ca=ca.pem'], 2, 'has no value before --tls-client-ca'],
  [['--tls-client-ca', 'a.pem', '--tls-client-ca', 'b.pem'], 2, 'given twice'],
  [['--hsm-timeout', '500ms'], 2, 'from 0.1s to 1h, such as 0.5s'],
])('serve refuses %j', async (args, code, message) => {
  const database = ['--database', join(tempDir(), 'keyturn.db')];
  expect(await keyturn(['serve', ...database, ...PKCS11, ...withFreePorts(...args)])).toMatchObject({
    code,
    stderr: expect.stringContaining(message),
  });
});

test('a mistake in a variable does not silently turn mutual TLS off', async () => {
  const tls = ['--tls-cert', 'cert.pem', '--tls-key', 'key.pem', '--database', 'none.db'];
  const env = { KEYTURN_TLS_CLIENT_CA: '' };
  expect(await keyturn(['serve', ...PKCS11, ...withFreePorts(...tls)], { env })).toMatchObject({
    code: 78,
    stderr: expect.stringContaining('KEYTURN_TLS_CLIENT_CA is empty'),
  });
  const server = await startServer({
    env: {
      KEYTURN_TLS_CA: 'ca.pem',
      KEYTURN_PIN_FILE: 'pin',
      KEYTURN_LISTN: ':1',
      KEYTURN_SERVICE_HOST: '10.0.0.1',
      KEYTURN_PORT: 'tcp://10.0.0.1:80',
      KEYTURN_TOKEN_FILE: 'admin',
    },
  });
  expect(server.events('variable.unknown')).toMatchObject([
    { name: 'KEYTURN_TLS_CA' },
    { name: 'KEYTURN_PIN_FILE' },
    { name: 'KEYTURN_LISTN' },
  ]);
  expect(server.events('server.listening')).toMatchObject([{ mutual_tls: false }]);
});
