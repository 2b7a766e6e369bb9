import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { vi } from 'vitest';
import { groupsIn } from '../../src/callers/jwts/groups.js';
import { segment } from '../issuers/support.js';
import { onCleanup, saved, tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { buildGo } from '../support/go.js';
import { freePort } from '../support/port.js';

/** What a verifier takes for the string at a name of some JSON text, or '' if it finds none. */
export type Reader = (json: string, name: string) => Promise<string> | string;

const beside = (name: string) => fileURLToPath(new URL(name, import.meta.url));

async function outputOf(program: string, args: string[]) {
  const { code, stdout, stderr } = await run(program, args);
  if (code !== 0) throw new Error(stderr);
  return stdout;
}

async function jsonC(): Promise<Reader> {
  const program = join(tempDir(), 'read');
  await outputOf('cc', ['-o', program, beside('read.c'), '-ljson-c']);
  return (json, name) => outputOf(program, [json, name]);
}

async function go(): Promise<Reader> {
  const program = await buildGo(beside('read.go'));
  return (json, name) => outputOf(program, [json, name]);
}

/** Its configuration must name the claims that it will be asked for. */
async function haproxy(names: string[]): Promise<Reader> {
  const port = await freePort();
  const rules = names.map(
    (name) =>
      `http-request set-var(txn.value) http_auth_bearer,jwt_payload_query($.${name}) if { path /${name} }`,
  );
  const configuration = `frontend reader
    mode http
    timeout client 60s
    bind 127.0.0.1:${port}
    ${rules.join('\n')}
    http-request return status 200 content-type text/plain lf-string %[var(txn.value),base64].\n`;
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn('haproxy', ['-f', saved(configuration)], { env, stdio: 'ignore' });
  onCleanup(() => child.kill());
  const read = async (json: string, name: string) => {
    const headers = { authorization: `Bearer e30.${segment(json)}.AA` };
    return Buffer.from(
      await (await fetch(`http://127.0.0.1:${port}/${name}`, { headers })).text(),
      'base64',
    ).toString();
  };
  await vi.waitFor(() => read('{}', 'sub'), { timeout: 30_000 });
  return read;
}

export async function startReaders(names: string[]) {
  const [inC, inGo, inHaproxy] = await Promise.all([jsonC(), go(), haproxy(names)]);
  return {
    'json-c': inC,
    Go: inGo,
    HAProxy: inHaproxy,
    'a copy in JavaScript': (json, name) => String(Object.assign({}, JSON.parse(json))[name] ?? ''),
    "Keyturn's sign-in": (json, name) => groupsIn(JSON.parse(json), name).join(),
  } satisfies Record<string, Reader>;
}
