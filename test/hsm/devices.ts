import { execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { vi } from 'vitest';
import { openSoftHsmToken, type SoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { type Device } from './support.js';

export function systemLibrary(name: string): string {
  const found = readdirSync('/usr/lib')
    .flatMap((directory) => [join('/usr/lib', directory, name), join('/usr/lib', directory, 'nss', name)])
    .find((path) => existsSync(path));
  if (!found) throw new Error(`${name} is not installed; run "bash scripts/setup.sh test"`);
  return found;
}

/** NSS's software token: an implementation that shares no code with SoftHSM. */
export function nssToken(): Device {
  const directory = tempDir();
  const pinFile = join(directory, 'pin');
  writeFileSync(pinFile, 'an NSS pin\n');
  execFileSync('certutil', ['-N', '-d', `sql:${directory}`, '-f', pinFile]);
  return {
    uri: {
      modulePath: systemLibrary('libsoftokn3.so'),
      pinFile,
      attributes: { token: 'NSS Certificate DB' },
    },
    // The directory comes last, so that nothing works if the last character is lost.
    parameters: `secmod=secmod.db configdir=sql:${directory}`,
  };
}

/** SoftHSM on the far side of a socket, like a network HSM. */
export class RemoteToken {
  readonly uri: Device['uri'];
  readonly env: NodeJS.ProcessEnv;
  private readonly socket = join(tempDir(), 'socket');
  private server: ChildProcess | undefined;

  private constructor(private readonly token: SoftHsmToken) {
    this.uri = { ...token.uri, modulePath: systemLibrary('pkcs11/p11-kit-client.so') };
    this.env = { P11_KIT_SERVER_ADDRESS: `unix:path=${this.socket}` };
  }

  static async open(): Promise<RemoteToken> {
    const remote = new RemoteToken(await openSoftHsmToken(tempDir(), 'remote'));
    await remote.restore();
    return remote;
  }

  async restore(): Promise<void> {
    const { uri, env } = this.token;
    const args = [
      'server',
      '--foreground',
      '--name',
      this.socket,
      '--provider',
      uri.modulePath,
      'pkcs11:token=remote',
    ];
    // In a group of its own, since it starts a process for each connection.
    this.server = spawn('p11-kit', args, {
      env: { ...process.env, ...env },
      stdio: 'ignore',
      detached: true,
    });
    await vi.waitUntil(() => existsSync(this.socket), { timeout: 30_000 });
  }

  cut(): void {
    if (this.server?.pid) process.kill(-this.server.pid, 'SIGKILL');
    this.server = undefined;
    rmSync(this.socket, { force: true });
  }
}
