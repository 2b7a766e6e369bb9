import { execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import pg from 'pg';
import { onCleanup, tempDir } from './cleanup.js';
import { freePort } from './port.js';

const INSTALLATIONS = '/usr/lib/postgresql';
export const PASSWORD = 'hunter2-secret';

export function postgresProgram(name: string) {
  const newest = Math.max(...readdirSync(INSTALLATIONS).map(Number));
  return join(INSTALLATIONS, String(newest), 'bin', name);
}

/** PostgreSQL refuses to run as root. */
function account() {
  if (process.getuid?.() !== 0) return undefined;
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'postgres'])));
  return { uid: uid!, gid: gid! };
}

/** Runs one statement on a connection of its own, and returns its rows. */
export async function query(url: string, text: string, values?: unknown[]): Promise<any[]> {
  const client = new pg.Client(url);
  await client.connect();
  try {
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}

/** A PostgreSQL cluster in a temporary directory, on a free loopback port. It stops when the test file ends. */
export class Postgres {
  port = 0;
  private readonly directory = tempDir();
  private readonly data = join(this.directory, 'data');
  private readonly account = account();
  private server: { process: ChildProcess; exited: Promise<unknown> } | undefined;
  private databases = 0;

  static async create() {
    const postgres = new Postgres();
    const passwordFile = postgres.writeFile('../password', PASSWORD);
    const login = ['--username=keyturn', `--pwfile=${passwordFile}`, '--auth=scram-sha-256'];
    await postgres.setUp('initdb', [...login, '--encoding=UTF8', '--no-locale']);
    return postgres;
  }

  /** A standby that has everything so far, and gets nothing more. */
  async laggingStandby() {
    const standby = new Postgres();
    const source = ['--host=127.0.0.1', `--port=${this.port}`, '--username=keyturn', '--checkpoint=fast'];
    await standby.setUp('pg_basebackup', source, () => standby.writeFile('standby.signal', ''));
    return standby;
  }

  private async setUp(program: string, args: string[], prepare?: () => unknown) {
    const { directory, data, account } = this;
    if (account) chownSync(directory, account.uid, account.gid);
    const child = spawn(postgresProgram(program), [...args, '--no-sync', `--pgdata=${data}`], {
      ...account,
      cwd: directory,
      env: { ...process.env, PGPASSWORD: PASSWORD },
      stdio: ['ignore', 'ignore', 'inherit'],
    });
    if ((await once(child, 'close'))[0] !== 0) throw new Error(`${program} failed`);
    prepare?.();
    onCleanup(() => this.stop());
    this.port = await freePort();
    await this.start();
  }

  /** `port` may be that of a proxy. */
  url(database = 'postgres', port = this.port) {
    return `postgres://keyturn:${PASSWORD}@127.0.0.1:${port}/${database}`;
  }

  /** Returns the URL of a new, empty database. */
  async newDatabase(options = '') {
    const name = `test${++this.databases}`;
    await query(this.url(), `create database ${name} ${options}`);
    return this.url(name);
  }

  /** Writes a file that the server can read, relative to its data directory. */
  writeFile(name: string, content: string | Buffer) {
    const path = join(this.data, name);
    writeFileSync(path, content, { mode: 0o600 });
    if (this.account) chownSync(path, this.account.uid, this.account.gid);
    return path;
  }

  async start(settings: Record<string, string> = {}) {
    // No test cuts the power, and what the server has written outlives its crash without fsync.
    const all = { listen_addresses: '127.0.0.1', unix_socket_directories: '', fsync: 'off', ...settings };
    const flags = Object.entries({ ...all, port: this.port }).map(([name, value]) => `--${name}=${value}`);
    const child = spawn(postgresProgram('postgres'), ['-D', this.data, ...flags], {
      ...this.account,
      cwd: this.directory,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    const exited = once(child, 'close');
    this.server = { process: child, exited };
    let log = '';
    await new Promise((resolve, reject) => {
      createInterface(child.stderr).on('line', (line) => {
        log = `${log.slice(-2000)}${line}\n`;
        if (line.includes('ready to accept')) resolve(undefined);
      });
      void exited.then(() => reject(new Error(`postgres ended: ${log}`)));
    });
  }

  /** Without a checkpoint, as in a crash. */
  async stop() {
    this.server?.process.kill('SIGQUIT');
    await this.server?.exited;
  }

  async restart(settings?: Record<string, string>) {
    await this.stop();
    await this.start(settings);
  }
}
