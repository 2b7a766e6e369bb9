import { readFileSync, writeFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { readPinFile } from '../../src/hsm/host/pin.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { saved, tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { pinOf } from '../support/token-tools.js';
import { hsmFor, started } from './support.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'pins'));
const pin = pinOf(faults);
beforeEach(() => faults.heal());

const withFile = (pinFile: string | undefined) => ({ uri: { ...faults.uri, pinFile }, env: faults.env });
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

const PIN = 'user:pâss word ';
test.each([
  ['bare', PIN],
  ['with a last newline', `${PIN}\n`],
  ['with CRLF and a blank line', `${PIN}\r\n\r\n`],
  ['with a byte-order mark', `\ufeff${PIN}\r\n`],
  ['as UTF-16LE', utf16(`\ufeff${PIN}\r\n`)],
  ['as UTF-16BE', utf16(`\ufeff${PIN}\r\n`).swap16()],
  ['as UTF-16LE with no mark', utf16(PIN)],
])('a PIN file saved %s reads as the PIN', (_, content) => {
  expect(readPinFile(saved(content))).toBe(PIN);
});

test.each([
  [() => saved('\r\n'), 'is empty'],
  [() => saved('secret\nsecret\n'), 'more than one line'],
  [() => saved(Buffer.from('secret\xe9', 'latin1')), 'neither UTF-8 nor UTF-16'],
  [() => tempDir(), 'not a regular file'],
  [() => 'secret', 'ENOENT'],
])('what cannot be a PIN is refused, and not repeated (%#)', (path, message) => {
  expect(() => readPinFile(path())).toThrow(message);
  expect(() => readPinFile(path())).not.toThrow('secret');
});

test('a PIN that is not in a file logs in, and stays out of the host’s command line and variables', async () => {
  process.env.KEYTURN_PIN = pin;
  const hsm = await started(withFile(undefined), { pin: `${pin}\n` });
  delete process.env.KEYTURN_PIN;
  for (const file of ['cmdline', 'environ']) {
    expect(readFileSync(`/proc/${hsm.hostPid}/${file}`, 'utf8')).not.toContain(pin);
  }
});

test('with no PIN, no login is tried', async () => {
  const logins = faults.count('C_Login');
  expect((await hsmFor(withFile(undefined)).start())?.data).toMatchObject({
    kind: 'config',
    message: expect.stringMatching(/pin-source.*KEYTURN_PIN/),
  });
  expect(faults.count('C_Login')).toBe(logins);
});

test.each([false, true])(
  'a rejected PIN is tried once across host restarts, and a corrected file is taken (vague answer: %s)',
  async (vagueRejection) => {
    faults.set({ pinTries: 5, vagueRejection });
    const pinFile = saved('not the pin');
    const hsm = hsmFor(withFile(pinFile));
    expect((await hsm.start())?.data.kind).toBe('pin');
    await expect.poll(() => hsm.status.restarts).toBeGreaterThan(1);
    expect(faults.get('pinFailures')).toBe(1);
    expect(hsm.status.state).toBe('pin_rejected');
    writeFileSync(pinFile, utf16(`\ufeff${pin}\r\n`));
    await expect.poll(() => hsm.status.state).toBe('ready');
    expect(JSON.stringify(hsm.events)).not.toMatch(new RegExp(`not the pin|${pin}`));
  },
);

test.each([
  [2, 'final try'],
  [3, 'is locked'],
])(
  'after %i of 3 tries not even the right PIN is tried, until the count is reset',
  async (pinFailures, message) => {
    faults.set({ pinTries: 3, pinFailures });
    const logins = faults.count('C_Login');
    const hsm = hsmFor(faults);
    expect((await hsm.start())?.data).toMatchObject({
      kind: 'pin',
      message: expect.stringContaining(message),
    });
    expect(faults.count('C_Login')).toBe(logins);
    faults.set({ pinFailures: 0 });
    await expect.poll(() => hsm.status.state).toBe('ready');
  },
);

test('a device error during a login is not held against the PIN', async () => {
  faults.fail('C_Login', 'CKR_DEVICE_ERROR');
  const hsm = hsmFor(faults);
  expect((await hsm.start())?.data.kind).toBe('connection');
  await expect.poll(() => hsm.status.state).toBe('ready');
});

test.each([{ pinFailures: 1 }, { hidesPinCount: true }])(
  'a vague answer to a PIN that has never worked is a rejection, also with %o',
  async (dialect) => {
    faults.set({ pinTries: 10, vagueRejection: true, ...dialect });
    expect((await hsmFor(withFile(saved('not the pin'))).start())?.data).toMatchObject({
      kind: 'pin',
      rejectedPin: expect.any(String),
    });
  },
);

test('a vague answer to a PIN that has worked is a rejection only if the token shows wrong tries', async () => {
  const hsm = await started(faults);
  const failLogin = () => {
    faults.fail('C_Login', 'CKR_GENERAL_ERROR');
    faults.loseSessions();
    return hsm.list().catch(() => undefined);
  };
  await failLogin();
  await expect.poll(() => hsm.status.state).toBe('ready');
  faults.set({ pinFailures: 1 });
  await failLogin();
  await expect.poll(() => hsm.status.state).toBe('pin_rejected');
});

test.each([
  ['is locked', () => faults.set({ pinTries: 3, pinFailures: 3, hidesPinCount: true })],
  ['has no user PIN', () => faults.fail('C_Login', 'CKR_USER_PIN_NOT_INITIALIZED', -1)],
])(
  'when only a login tells that the token %s, the PIN is tried again after a pause',
  async (message, bar) => {
    bar();
    const hsm = hsmFor(faults);
    expect((await hsm.start())?.data).toMatchObject({
      kind: 'pin',
      message: expect.stringContaining(message),
    });
    const refusedAt = performance.now();
    faults.heal();
    await expect.poll(() => hsm.status.state).toBe('ready');
    expect(performance.now() - refusedAt).toBeGreaterThan(1900);
  },
);
