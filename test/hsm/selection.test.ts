import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { parsePkcs11Uri } from '../../src/hsm/uri.js';
import { tempDir } from '../support/cleanup.js';
import { nssToken } from './devices.js';
import { hsmFor, started } from './support.js';

const LABEL = 'Clés; de prod';
const directory = tempDir();
const { uri, env } = await openSoftHsmToken(directory, LABEL);
execFileSync(
  'softhsm2-util',
  ['--init-token', '--free', '--label', 'other', '--pin', '1234', '--so-pin', '1234'],
  {
    env: { ...process.env, ...env },
  },
);

function device(path: string, modulePath = uri.modulePath) {
  return {
    env,
    sessions: 1,
    uri: parsePkcs11Uri(`pkcs11:${path}?module-path=${modulePath}&pin-source=${uri.pinFile}`),
  };
}

test('a label is found percent-encoded, and typed with decomposed accents', async () => {
  for (const label of [encodeURIComponent(LABEL), 'Cle\u0301s%3B de prod']) {
    const hsm = await started(device(`token=${label};model=SoftHSM%20v2`));
    expect(hsm.status.token?.label).toBe(LABEL);
  }
});

test('a token is found by its serial number and its slot', async () => {
  const serial = (await started({ uri, env })).status.token!.serial;
  // SoftHSM derives the one from the other.
  const slot = parseInt(serial.slice(-8), 16) & 0x7fffffff;
  expect((await started(device(`serial=${serial};slot-id=${slot}`))).status.token?.label).toBe(LABEL);
});

test('a development token is reopened, not made again', async () => {
  expect(await openSoftHsmToken(directory, LABEL)).toEqual({ uri, env });
  expect((await started({ uri, env })).status.state).toBe('ready');
});

test.each([
  [
    'an unknown label',
    device('token=prod'),
    'label',
    /no token has token="prod".*exist are (?=.*"other")(?=.*"Clés)/,
  ],
  ['a URI that fits two tokens', device(''), 'config', /fits several tokens.*add token= or serial=/],
  ['a missing module', device('', '/no/such.so'), 'config', /no such file; check module-path/],
  ['a library that is no module', device('', 'libm.so.6'), 'config', /C_GetFunctionList.*check module-path/],
  ['NSS without its parameters', { uri: nssToken().uri }, 'config', /check --pkcs11-parameters/],
])('%s is explained', async (_, wrong, kind, message) => {
  expect((await hsmFor(wrong).start())?.data).toEqual({ kind, message: expect.stringMatching(message) });
});
