import { spawn } from 'node:child_process';
import { generateKeyPairSync, type KeyPairKeyObjectResult as Pair } from 'node:crypto';
import { once } from 'node:events';
import { beforeAll, describe, expect, test } from 'vitest';
import { openSoftHsmToken, type SoftHsmToken } from '../../src/hsm/softhsm.js';
import { nssToken } from '../hsm/devices.js';
import { started } from '../hsm/support.js';
import { saved, tempDir } from '../support/cleanup.js';
import { CLI, environment, keyturn, type RunOptions } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { follow } from '../support/pages.js';
import { deploy, startServer, uriOf } from '../support/server.js';
import { objectsIn } from '../support/token-tools.js';

const rsa = (modulusLength = 2048) => generateKeyPairSync('rsa', { modulusLength });
const ec = (namedCurve = 'P-256') => generateKeyPairSync('ec', { namedCurve });
const pemOf = ({ privateKey }: Pair, more = {}) =>
  privateKey.export({ type: 'pkcs8', format: 'pem', ...more });

function importInto(device: any, content: string | Buffer, args: string[], options: RunOptions = {}) {
  const env = {
    ...device.env,
    KEYTURN_PKCS11: uriOf(device),
    KEYTURN_PKCS11_PARAMETERS: device.parameters,
    ...options.env,
  };
  return keyturn(['import', saved(content), ...args], { ...options, env });
}

const CLASSIC = { RS256: rsa, ES256: ec, ES384: () => ec('P-384'), ES512: () => ec('P-521') };

describe.each([
  [
    'SoftHSM',
    () => openSoftHsmToken(tempDir(), 'test'),
    { ...CLASSIC, EdDSA: () => generateKeyPairSync('ed25519') },
  ],
  // Not every NSS has Ed25519.
  ['NSS', nssToken, CLASSIC],
])('%s', (_, open, makers) => {
  test.each(['creation', 'unwrapping'])(
    'takes each type of key by %s, and keeps it secret',
    async (method) => {
      const device = await open();
      const pairs = Object.entries(makers)
        // SoftHSM 2.6 unwraps no Ed25519 key.
        .filter(([algorithm]) => algorithm !== 'EdDSA' || method === 'creation')
        .map(([algorithm, make]) => [algorithm, make()] as const);
      for (const [algorithm, pair] of pairs) {
        const args = ['--label', algorithm, '--json', ...(method === 'unwrapping' ? ['--unwrap'] : [])];
        const { stdout, stderr } = await importInto(device, pemOf(pair), args);
        expect(stderr).toBe('');
        expect(JSON.parse(stdout)).toMatchObject({ label: algorithm, method });
      }
      const hsm = await started(device);
      expect(await hsm.list()).toHaveLength(pairs.length);
      for (const [algorithm, { publicKey }] of pairs) {
        const found = await hsm.inspect({ objectLabel: algorithm });
        expect(found).toMatchObject({
          publicKey: publicKey.export({ format: 'jwk' }),
          sensitive: true,
          extractable: false,
        });
        await hsm.signVerified({ ...found, id: algorithm, algorithm: algorithm as 'RS256' });
      }
    },
  );
});

test('the Adopt call that it prints works as it stands, on a server that is running', async () => {
  const server = await startServer({ deployment: await deploy() });
  const [kid, label] = ["-it's $(old)", "signer's key"];
  const jwk = JSON.stringify({ ...rsa().privateKey.export({ format: 'jwk' }), kid, alg: 'PS384' });
  const { stdout, stderr } = await importInto(server.deployment.token, jwk, ['--label', label]);
  expect(stderr).toContain('only as secret as its old copies');
  await follow(stdout, server, {});
  expect((await server.jwks()).keys).toMatchObject([{ kid, alg: 'PS384' }]);

  for (const [content, name, advice] of [
    [jwk, 'again', '--object-id'],
    [pemOf(ec()), label, '--label'],
  ] as const) {
    const again = await importInto(server.deployment.token, content, ['--label', name]);
    expect(again).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(`already has .* another ${advice}`),
    });
  }
  expect(await objectsIn(server.deployment.token)).toEqual([`Private ${label}`, `Public ${label}`]);
});

describe('on one token', () => {
  let token: SoftHsmToken;
  beforeAll(async () => void (token = await openSoftHsmToken(tempDir(), 'test')));
  const locked = () => pemOf(ec(), { cipher: 'aes-128-cbc', passphrase: 'open sésame ' });

  test('a passphrase comes from a file, a variable or a terminal, and is not echoed', async () => {
    const file = saved('\ufeffopen sésame \r\n');
    expect((await importInto(token, locked(), ['--label', 'a', '--passphrase-file', file])).code).toBe(0);
    expect(
      (await importInto(token, locked(), ['--label', 'b'], { env: { KEYTURN_PASSPHRASE: 'open sésame ' } }))
        .code,
    ).toBe(0);

    const env = environment({ ...token.env, SHELL: '/bin/sh', KEYTURN_PKCS11: uriOf(token) });
    const line = `'${process.execPath}' '${CLI}' import '${saved(locked())}' --label c`;
    const terminal = spawn('script', ['-qec', line, '/dev/null'], { env });
    let shown = '';
    terminal.stdout.on('data', (text) => (shown += text));
    await expect.poll(() => shown).toContain('Passphrase: ');
    terminal.stdin.write('open sésame \r');
    expect(await once(terminal, 'close')).toEqual([0, null]);
    expect(shown).not.toContain('open');
  });

  const mixed = JSON.stringify({
    ...ec().privateKey.export({ format: 'jwk' }),
    ...ec().publicKey.export({ format: 'jwk' }),
  });
  test.each([
    ['no passphrase', locked(), [], 'the key is encrypted'],
    ['a passphrase in a flag', locked(), ['--passphrase=s3cret'], /^(?!.*s3cret).*unknown option/],
    ['a weak key', pemOf(rsa(1024)), [], 'weak: RSA of 1024 bits'],
    ['another curve', pemOf(ec('secp256k1')), [], 'unsupported type'],
    ['halves of two keys', mixed, [], /does not match|damaged/],
  ])('%s is refused, and leaves nothing', async (_, content, args, cause) => {
    const before = await objectsIn(token);
    const { code, stdout, stderr } = await importInto(token, content, ['--label', 'refused', ...args]);
    expect([code !== 0, stdout]).toEqual([true, '']);
    expect(stderr).toMatch(cause);
    expect(await objectsIn(token)).toEqual(before);
  });

  test('a key in bare base64 on the command line is not repeated', async () => {
    const text = ec().privateKey.export({ type: 'pkcs8', format: 'der' }).toString('base64');
    const { stderr } = await keyturn(['import', text, '--label', 'a', '--pkcs11', uriOf(token)]);
    expect(stderr).toMatch(/^keyturn: other users can read a command line[^/]*$/);
  });

  test('a token that refuses to create a private key gets it wrapped', async () => {
    const module = new FaultModule(token);
    module.fail('C_CreateObject', 'CKR_GENERAL_ERROR');
    const { stdout } = await importInto(module, pemOf(ec()), ['--label', 'wrapped', '--json']);
    expect(JSON.parse(stdout).method).toBe('unwrapping');
  });

  test.each<[string, (module: FaultModule) => void, RegExp]>([
    [
      'takes neither way',
      (module) => {
        module.fail('C_CreateObject', 'CKR_DEVICE_MEMORY', -1);
        module.fail('C_UnwrapKey', 'CKR_GENERAL_ERROR', -1);
      },
      /by creation \(CKR_DEVICE_MEMORY\) and by unwrapping \(CKR_GENERAL_ERROR\)/,
    ],
    ['signs wrongly', (module) => module.set({ corruptSignatures: -1 }), /removed again: .* does not match/],
    ['crashes with the key in it', (module) => module.crash('C_Sign'), /^keyturn: (?!.*may be in the token)/],
    [
      'will neither sign nor, at first, let the key go',
      (module) => {
        module.fail('C_SignInit', 'CKR_DEVICE_ERROR');
        module.fail('C_DestroyObject', 'CKR_DEVICE_ERROR');
      },
      /CKR_DEVICE_ERROR/,
    ],
    ['will not sign', (module) => module.fail('C_SignInit', 'CKR_DEVICE_ERROR'), /CKR_DEVICE_ERROR/],
  ])('a token that %s is left as it was', async (_, spoil, cause) => {
    const [before, module] = [await objectsIn(token), new FaultModule(token)];
    spoil(module);
    expect(await importInto(module, pemOf(ec()), ['--label', 'spoilt'])).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(cause),
    });
    expect(await objectsIn(token)).toEqual(before);
  });
});
