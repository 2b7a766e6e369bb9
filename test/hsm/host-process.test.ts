import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { HSM_DEFAULTS } from '../../src/hsm/options.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { isRunning } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { started } from './support.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'host'));
beforeEach(() => faults.heal());

const PARENT = `
  const { Hsm } = await import(${JSON.stringify(new URL('../../dist/hsm/hsm.js', import.meta.url))});
  const info = (event, { host_pid }) => console.log(host_pid);
  await new Hsm(JSON.parse(process.env.OPTIONS), { info, warn() {}, error() {} }).start();`;

function startParent() {
  const OPTIONS = JSON.stringify({ ...HSM_DEFAULTS, timeout: 600_000, uri: faults.uri, env: faults.env });
  const parent = spawn(process.execPath, ['--input-type=module', '-e', PARENT], { env: { OPTIONS } });
  onTestFinished(() => void parent.kill('SIGKILL'));
  return parent;
}

test.each([
  ['idle', undefined],
  ['hung in a call', 'C_GetSessionInfo'],
  ['hung as it closes the token', 'C_CloseAllSessions'],
] as const)('a host that is %s ends when its parent is killed, without C_Finalize', async (_, hungIn) => {
  const parent = startParent();
  const host = parseInt(String(await once(parent.stdout, 'data')));
  if (hungIn) faults.hang(hungIn);
  if (hungIn === 'C_GetSessionInfo') await expect.poll(() => faults.stopped(hungIn)).toBe(1);
  expect(isRunning(host)).toBe(true);
  const [closed, finalised] = [faults.count('C_CloseAllSessions'), faults.count('C_Finalize')];
  parent.kill('SIGKILL');
  await expect.poll(() => isRunning(host)).toBe(false);
  if (!hungIn) expect(faults.count('C_CloseAllSessions')).toBe(closed + 1);
  expect(faults.count('C_Finalize')).toBe(finalised);
});

test('a host whose parent is gone begins no login, which its own end could cut short', async () => {
  faults.pause('C_GetMechanismList');
  const parent = startParent();
  await expect.poll(() => faults.stopped('C_GetMechanismList')).toBe(1);
  const host = parseInt(readFileSync(`/proc/${parent.pid}/task/${parent.pid}/children`, 'utf8'));
  expect(isRunning(host)).toBe(true);
  const logins = faults.count('C_Login');
  parent.kill('SIGKILL');
  await once(parent, 'exit');
  faults.resume('C_GetMechanismList');
  await expect.poll(() => isRunning(host)).toBe(false);
  expect(faults.count('C_Login')).toBe(logins);
});

test('signals meant for the process group leave the host working', async () => {
  const hsm = await started(faults);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.kill(hsm.hostPid, signal);
  await hsm.signVerified(await hsm.newKey());
  expect(hsm.status.restarts).toBe(0);
});

test('closing ends a host that hangs as it closes', async () => {
  const hsm = await started(faults);
  faults.hang('C_Finalize');
  await hsm.close();
  await expect.poll(() => isRunning(hsm.hostPid)).toBe(false);
});
