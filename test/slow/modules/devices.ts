import { execFileSync, spawn } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { vi } from 'vitest';
import { openSoftHsmToken } from '../../../src/hsm/softhsm.js';
import { nssToken, systemLibrary } from '../../hsm/devices.js';
import type { Device } from '../../hsm/support.js';
import { onCleanup, saved, tempDir } from '../../support/cleanup.js';
import { generatePair } from '../../support/token-tools.js';

export interface Module extends Device {
  /** Makes a P-256 key with the module's usual tool, and returns its id as the tool prints it. */
  makeKey(): Promise<string> | string;
}

const PIN = 'user-pin';

function tool(env: NodeJS.ProcessEnv, program: string, ...args: string[]) {
  return execFileSync(program, args, { env: { ...process.env, ...env }, encoding: 'utf8', stdio: 'pipe' });
}

function daemon(env: NodeJS.ProcessEnv, program: string, ...args: string[]) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: 'ignore' });
  onCleanup(() => child.kill('SIGKILL'));
}

const until = (check: () => unknown) => vi.waitFor(check, { timeout: 60_000, interval: 200 });
const untilExists = (path: string) => vi.waitUntil(() => existsSync(path), { timeout: 60_000 });

const withPkcs11Tool = (device: Device): Module => ({
  ...device,
  makeKey: () => generatePair(device as any, 'older', 'a0b1').then(() => 'a0b1'),
});

export async function softHsm() {
  return withPkcs11Tool(await openSoftHsmToken(tempDir(), 'contract'));
}

export async function nss(): Promise<Module> {
  const device = nssToken();
  const database = ['-d', /configdir=(.*)/.exec(device.parameters!)![1], '-f', device.uri.pinFile!];
  const key = ['-k', 'ec', '-q', 'nistp256', '-z', saved('noise'.repeat(20))];
  return {
    ...device,
    // It labels the certificate alone, and leaves the key with an id.
    makeKey() {
      tool({}, 'certutil', '-S', '-x', '-t', ',,', '-n', 'older', '-s', 'CN=old', ...key, ...database);
      return /(\w{40}) .*older/.exec(tool({}, 'certutil', '-K', ...database))![1];
    },
  };
}

export async function opencryptoki() {
  writeFileSync(
    '/etc/opencryptoki/opencryptoki.conf',
    'version opencryptoki-3.23\nslot 0\n{\nstdll = libpkcs11_sw.so\ntokversion = 3.12\n}\n',
  );
  const directories = ['/run/opencryptoki', '/run/lock/opencryptoki', '/var/lib/opencryptoki/swtok/TOK_OBJ'];
  tool({}, 'install', '-d', '-m', '770', '-o', 'pkcsslotd', '-g', 'pkcs11', ...directories);
  tool({}, 'pkcsslotd');
  const modulePath = systemLibrary('pkcs11/libopencryptoki.so');
  const officer = ['--module', modulePath, '--so-pin', '87654321'];
  await until(() => tool({}, 'pkcs11-tool', ...officer, '--init-token', '--label', 'contract'));
  tool({}, 'pkcs11-tool', ...officer, '--init-pin', '--login', '--new-pin', PIN);
  return withPkcs11Tool({ uri: { modulePath, pinFile: saved(PIN), attributes: { token: 'contract' } } });
}

/** swtpm behind tpm2-abrmd, on a message bus of their own. */
export async function tpm(): Promise<Module> {
  const directory = tempDir();
  const [socket, bus] = [join(directory, 'tpm'), join(directory, 'bus')];
  const tcti = 'tabrmd:bus_type=session';
  const env = {
    DBUS_SESSION_BUS_ADDRESS: `unix:path=${bus}`,
    TPM2_PKCS11_STORE: directory,
    TPM2_PKCS11_TCTI: tcti,
    TPM2TOOLS_TCTI: tcti,
  };
  const sockets = ['--server', `type=unixio,path=${socket}`, '--ctrl', `type=unixio,path=${socket}.ctrl`];
  daemon(
    env,
    'swtpm',
    'socket',
    '--tpm2',
    '--tpmstate',
    `dir=${directory}`,
    '--flags',
    'not-need-init,startup-clear',
    ...sockets,
  );
  daemon(env, 'dbus-daemon', '--session', '--address', env.DBUS_SESSION_BUS_ADDRESS);
  await Promise.all([`${socket}.ctrl`, bus].map(untilExists));
  daemon(env, 'tpm2-abrmd', '--session', '--allow-root', `--tcti=swtpm:path=${socket}`);
  await until(() => tool(env, 'tpm2', 'getrandom', '--hex', '1'));
  tool(env, 'tpm2_ptool', 'init');
  const token = ['--label', 'contract', '--userpin', PIN];
  tool(env, 'tpm2_ptool', 'addtoken', '--pid', '1', '--sopin', 'officer', ...token);
  return {
    uri: {
      modulePath: systemLibrary('pkcs11/libtpm2_pkcs11.so'),
      pinFile: saved(PIN),
      attributes: { token: 'contract' },
    },
    env,
    makeKey() {
      const printed = tool(
        env,
        'tpm2_ptool',
        'addkey',
        '--algorithm',
        'ecc256',
        '--key-label',
        'older',
        ...token,
      );
      return /CKA_ID: '?(\w+)/.exec(printed)![1];
    },
  };
}
