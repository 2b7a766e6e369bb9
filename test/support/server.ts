import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { openSoftHsmToken, type SoftHsmToken } from '../../src/hsm/softhsm.js';
import { onCleanup, tempDir } from './cleanup.js';
import { CLI, environment, run, type RunOptions } from './cli.js';

/** A token and a database, which outlive the processes that serve them. */
export interface Deployment {
  directory: string;
  /** A FaultModule fits here too. */
  token: SoftHsmToken;
  database: string;
  /** Has every scope. */
  credential: string;
}

export interface StartOptions {
  /** Another build's main.js. */
  cli?: string;
  args?: string[];
  env?: RunOptions['env'];
  /** Goes before the script, as `--expose-gc` does. */
  nodeArgs?: string[];
  /** Sends the log to this file, and not to `logs`, so that reading it costs nothing. */
  logFile?: string;
}

/** The flags, and a free port for each listener that they do not name. */
export function withFreePorts(...args: string[]) {
  const unnamed = ['--listen', '--grpc-listen'].filter((flag) => !args.includes(flag));
  return [...unnamed.flatMap((flag) => [flag, '127.0.0.1:0']), ...args];
}

export function uriOf({ uri }: SoftHsmToken) {
  const path = Object.entries(uri.attributes).map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
  return `pkcs11:${path.join(';')}?module-path=${encodeURIComponent(uri.modulePath)}&pin-source=${encodeURIComponent(uri.pinFile)}`;
}

/** A new SoftHSM token and, unless one is named, a new SQLite database. Its credential can only `admin` as yet. */
export async function deploy(given: Partial<Deployment> = {}, cli = CLI): Promise<Deployment> {
  const { directory = tempDir(), database = join(directory, 'keyturn.db') } = given;
  const [token, init] = await Promise.all([
    given.token ?? openSoftHsmToken(directory, 'test'),
    run(process.execPath, [cli, 'init', '--database', database]),
  ]);
  if (init.code !== 0) throw new Error(init.stderr);
  return { directory, token, database, credential: init.stdout.trim() };
}

async function* startOf(logFile: string) {
  const listening = () => /^[^]*"server\.listening".*\n/.exec(readFileSync(logFile, 'utf8'))?.[0];
  while (!listening()) await sleep(10, undefined, { ref: false });
  yield listening();
}

/** A real `keyturn serve` on free loopback ports. It is killed when the test file ends. */
export class TestServer {
  /** Every log line so far, parsed. */
  readonly logs: any[] = [];
  readonly process: ChildProcess;
  /** Resolves with the exit code, or the signal. */
  readonly exited: Promise<number | string>;
  /** Rejects, with what the process printed, if it ends first. */
  readonly listening: Promise<this>;
  stderr = '';
  /** HOST:PORT or unix:PATH, by listener. */
  addresses: Record<'http' | 'grpc' | 'public' | 'probe' | 'kubernetes', string> = {} as any;
  url = '';

  constructor(
    readonly deployment: Deployment,
    readonly options: StartOptions = {},
  ) {
    const { token, database } = deployment;
    const { args = [], env, nodeArgs = [], logFile, cli = CLI } = options;
    const command = [...nodeArgs, cli, 'serve', '--pkcs11', uriOf(token), ...withFreePorts(...args)];
    this.process = spawn(process.execPath, command, {
      env: environment({ ...token.env, KEYTURN_DATABASE: database, ...env }),
      stdio: ['ignore', logFile ? openSync(logFile, 'w') : 'pipe', 'pipe'],
    });
    this.exited = once(this.process, 'close').then(([code, signal]) => code ?? signal);
    onCleanup(() => this.stop('SIGKILL'));
    this.process.stderr!.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.listening = new Promise((resolve, reject) => {
      createInterface(this.process.stdout ?? Readable.from(startOf(logFile!))).on('line', (line) => {
        // A kill may cut the last line short.
        if (this.process.killed && !line.endsWith('}')) return;
        const entry = JSON.parse(line);
        this.logs.push(entry);
        if (entry.event !== 'server.listening') return;
        this.addresses = entry;
        this.url = `${entry.tls ? 'https' : 'http'}://${entry.http}`;
        resolve(this);
      });
      void this.exited.then((code) => reject(new Error(`keyturn ended with ${code}: ${this.stderr}`)));
    });
    this.listening.catch(() => undefined);
  }

  get credential() {
    return this.deployment.credential;
  }

  events(name: string) {
    return this.logs.filter(({ event }) => event === name);
  }

  stop(signal: NodeJS.Signals = 'SIGTERM') {
    this.process.kill(signal);
    return this.exited;
  }

  /** Returns the new process, which has new ports. */
  async restart(signal?: NodeJS.Signals) {
    await this.stop(signal);
    return (await new TestServer(this.deployment, this.options).listening).tokenTried();
  }

  /** On a busy machine the listeners open before the token has answered. */
  async tokenTried() {
    const waiting = () =>
      !this.logs.some(({ event, message }) => /^hsm\./.test(event) && !/ not answer/.test(message));
    while (waiting() && !this.options.logFile && this.process.exitCode === null) await sleep(20);
    return this;
  }

  /** A body that is not text or bytes is sent as JSON. A `credential` of null sends none. */
  async rest(
    method: string,
    path: string,
    body?: unknown,
    { credential = this.credential, headers = {} }: { credential?: string | null; headers?: object } = {},
  ) {
    const raw = body === undefined || typeof body === 'string' || body instanceof Uint8Array;
    const response = await fetch(this.url + path, {
      method,
      headers: { ...(credential !== null && { authorization: `Bearer ${credential}` }), ...headers },
      body: raw ? (body as string) : JSON.stringify(body),
    });
    const text = await response.text();
    const isJson = text !== '' && response.headers.get('content-type') === 'application/json';
    return {
      status: response.status,
      headers: response.headers,
      text,
      body: isJson ? JSON.parse(text) : undefined,
    };
  }

  /** As `rest`, but returns the body, and throws unless the call succeeds. */
  async ok(...call: Parameters<TestServer['rest']>) {
    const { status, text, body } = await this.rest(...call);
    if (status >= 300) throw new Error(`${call[0]} ${call[1]} answered ${status}: ${text}`);
    return body;
  }

  /** As `ok`, under /api/v1/admin/. */
  admin(method: string, path: string, body?: unknown) {
    return this.ok(method, `/api/v1/admin/${path}`, body);
  }

  /** Creates a key, ES256 unless `request` says otherwise, and activates it. */
  async activeKey(request: object = {}) {
    const key = await this.admin('POST', 'signing-keys', { algorithm: 'ES256', ...request });
    await this.admin('POST', `signing-keys/${key.id}/activate`, { force: true });
    return key;
  }

  /** Returns `{token, kid, expires_at}`. */
  sign(claims: object = { sub: 'user-1' }, request: object = {}) {
    return this.ok('POST', '/api/v1/sign', { claims, ...request });
  }

  jwks(keySet = 'default') {
    return this.ok('GET', `/sets/${keySet}/.well-known/jwks.json`, undefined, { credential: null });
  }

  /** Against the JWKS as it is now. */
  async verify(jwt: string, keySet?: string) {
    return jwtVerify(jwt, createLocalJWKSet(await this.jwks(keySet)));
  }
}

/** Serves a deployment, by default a new one, and gives its credential every scope. It has no key yet. */
export async function startServer(options: StartOptions & { deployment?: Deployment } = {}) {
  const server = await new TestServer(options.deployment ?? (await deploy()), options).listening;
  await server.admin('PATCH', 'clients/admin', { scopes: ['read', 'sign', 'admin'] });
  return server.tokenTried();
}
