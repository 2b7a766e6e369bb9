import { hash, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { decodeJwt } from 'jose';
import { saved } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { Postgres } from '../support/postgres.js';
import { deploy, startServer, type TestServer } from '../support/server.js';
import { pkcs11Tool } from '../support/token-tools.js';
import { TestSet } from '../lifecycle/support.js';

export { inSeconds } from '../issuers/support.js';

const P256_ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;

export const encode = (value: object) => Buffer.from(JSON.stringify(value)).toString('base64url');
export const inputOf = (jwt: string) => jwt.slice(0, jwt.lastIndexOf('.'));
export const jtiOf = (jwt: string) => decodeJwt(jwt).jti!;
export const unique = (name: string) => `${name}-${randomUUID()}`;

/** As `startServer`, with the scope verify too. */
export async function startVerifying(...options: Parameters<typeof startServer>) {
  const server = await startServer(...options);
  await server.admin('PATCH', 'clients/admin', { scopes: ['sign', 'verify', 'admin'] });
  return server;
}

/** A set with an active ES256 key, that records unless its settings say otherwise. */
export async function recordingSet(server: TestServer, settings: object = {}) {
  const set = await TestSet.create(server, { record_jwts: true, ...settings });
  const key = await set.activeKey();
  const sign = async (claims: object = {}, { on = server, credential = server.credential } = {}) =>
    (await on.ok('POST', '/api/v1/sign', { claims, key_set: set.name }, { credential })).token as string;
  return { set, key, sign, name: set.name };
}

export function verify(server: TestServer, token: string, audience?: string, credential?: string) {
  return server.ok('POST', '/api/v1/verify', { token, audience }, { credential });
}

/** `valid`, or the reason. */
export async function verdict(...call: Parameters<typeof verify>) {
  const { valid, reason } = await verify(...call);
  return valid ? 'valid' : reason;
}

export async function revoke(server: TestServer, request: object) {
  return (await server.admin('POST', 'jwts/revoke', request)).revoked;
}

/** The rows of every page. */
export async function listed(server: TestServer, filter: Record<string, string> = {}) {
  const named = Object.entries(filter).map(([name, value]) => [`filter[${name}]`, value]);
  const rows: any[] = [];
  for (let cursor = ''; cursor !== undefined;) {
    const query = new URLSearchParams([...named, ['per_page', '1000'], ['cursor', cursor]]);
    const { data, meta } = await server.admin('GET', `jwts?${query}`);
    rows.push(...data);
    cursor = meta.next_cursor;
  }
  return rows;
}

export async function newClient(server: TestServer, scopes: string[], policy?: object) {
  return server.admin('POST', 'clients', { name: unique('client'), scopes, policy });
}

/** Signs with an ES256 key straight on the token, as somebody who has the PIN could. */
export async function forge(server: TestServer, key: any, claims: object, header: object = { kid: key.kid }) {
  const input = `${encode({ alg: 'ES256', ...header })}.${encode(claims)}`;
  const [digest, output] = [saved(hash('sha256', input, 'buffer')), saved('')];
  const files = ['--input-file', digest, '--output-file', output];
  await pkcs11Tool(
    server.deployment.token,
    '--sign',
    '--mechanism',
    'ECDSA',
    '--id',
    key.object_id,
    ...files,
  );
  return `${input}.${readFileSync(output).toString('base64url')}`;
}

/** The same JWT with (r, n - s), which verifies too and takes no key to make. */
export function twinOf(jwt: string) {
  const signature = Buffer.from(jwt.split('.')[2]!, 'base64url').toString('hex');
  const s = (P256_ORDER - BigInt(`0x${signature.slice(64)}`)).toString(16).padStart(64, '0');
  return `${inputOf(jwt)}.${Buffer.from(signature.slice(0, 64) + s, 'hex').toString('base64url')}`;
}

/** On that kind of database, with a token that can be held up and a set that records. */
export async function startRecording(kind: string) {
  const deployment = await deploy(kind === 'SQLite' ? {} : { database: (await Postgres.create()).url() });
  const faults = new FaultModule(deployment.token);
  const server = await startVerifying({ deployment: { ...deployment, token: faults } });
  return { server, faults, main: await recordingSet(server) };
}
