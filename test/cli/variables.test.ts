import { afterEach, describe, expect, test, vi } from 'vitest';
import { devCommand } from '../../src/cli/dev.js';
import { readSwitch } from '../../src/cli/flags.js';
import { serveCommand } from '../../src/cli/serve.js';
import { keyturn } from '../support/cli.js';
import { withFreePorts } from '../support/server.js';

const REQUIRED = {
  KEYTURN_DATABASE: '/absent/db',
  KEYTURN_PKCS11: 'pkcs11:token=a?module-path=/absent/module.so',
};

const variableOf = (flag: string) => `KEYTURN_${flag.slice(2).toUpperCase().replaceAll('-', '_')}`;

afterEach(() => void vi.unstubAllEnvs());

describe.each([
  ['serve', serveCommand],
  ['dev', devCommand],
])('%s', (_name, makeCommand) => {
  function settingsFrom(args: string[], variables: Record<string, string>) {
    vi.unstubAllEnvs();
    for (const [name, value] of Object.entries({ ...REQUIRED, ...variables })) vi.stubEnv(name, value);
    return makeCommand()
      .exitOverride()
      .action(() => undefined)
      .parse(args, { from: 'user' })
      .opts();
  }

  const flags = makeCommand().options.flatMap(({ long, required }) => (required ? [long!] : []));
  test.each(flags)('the variable of %s does what the flag does, and the flag counts first', (flag) => {
    const [value, other] = flag === '--algorithm' ? ['ES256', 'ES384'] : ['17', '18'];
    const byFlag = settingsFrom([flag, value], { [variableOf(flag)]: other });
    expect(byFlag).not.toEqual(settingsFrom([], {}));
    expect(settingsFrom([], { [variableOf(flag)]: value })).toEqual(byFlag);
  });

  test('an empty variable counts as unset', () => {
    const empty = flags.map(variableOf).filter((name) => !(name in REQUIRED));
    const defaults = settingsFrom([], {});
    expect(settingsFrom([], Object.fromEntries(empty.map((name) => [name, ''])))).toEqual(defaults);
  });
});

const switches = serveCommand().options.flatMap(({ long, required }) => (required ? [] : [long!]));
test.each(switches)('serve reads the variable of %s as true or false', async (flag) => {
  for (const [value, expected] of Object.entries({
    true: true,
    1: true,
    false: false,
    0: false,
    '': false,
  })) {
    vi.stubEnv(variableOf(flag), value);
    expect(readSwitch(undefined, flag)).toBe(expected);
  }
  const refused = await keyturn(['serve', ...withFreePorts()], {
    env: { ...REQUIRED, [variableOf(flag)]: 'maybe' },
  });
  expect(refused).toMatchObject({ code: 78, stderr: `keyturn: ${variableOf(flag)} must be true or false\n` });
});
