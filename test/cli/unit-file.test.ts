import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { EXIT } from '../../src/cli/exit.js';
import { tempDir } from '../support/cleanup.js';
import { CLI, run } from '../support/cli.js';

const UNIT = readFileSync(new URL('../../deploy/keyturn.service', import.meta.url), 'utf8');

function analyze(args: string[], unit = UNIT) {
  const file = join(tempDir(), 'keyturn.service');
  // The command is not installed on this machine.
  writeFileSync(file, unit.replace('ExecStart=keyturn ', `ExecStart="${CLI}" `));
  return run('systemd-analyze', [...args, file]);
}

test('systemd understands every line of the unit', async () => {
  const { code, stderr } = await analyze(['verify']);
  // It also reports on the machine's own units.
  expect([code, stderr.match(/.*keyturn\.service.*/g)]).toEqual([0, null]);
  const mistyped = await analyze(['verify'], UNIT.replace('ProtectHome', 'ProtectHouse'));
  expect(mistyped.stderr).toMatch(/keyturn\.service.*ProtectHouse/);
});

test('its exposure is at most 2.0 of 10', async () => {
  const { code, stdout } = await analyze(['security', '--offline=true', '--threshold=20']);
  expect(code, stdout).toBe(0);
});

test('it does not restart on the exit code of a rejected PIN', () => {
  expect(UNIT).toContain(`\nRestartPreventExitStatus=${EXIT.config}\n`);
});
