import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { ObjectName } from '../../src/hsm/protocol.js';
import type { Device } from './support.js';

function readToken({ uri, env, parameters }: Device, objectId?: string) {
  const script = fileURLToPath(new URL('read-token.mjs', import.meta.url));
  const input = JSON.stringify({ ...uri, parameters, objectId });
  const options = { input, env: { ...process.env, ...env }, encoding: 'utf8', stdio: 'pipe' } as const;
  return JSON.parse(execFileSync(process.execPath, [script], options));
}

/** What the token itself says about a private key: each attribute's value, or the return value that refused it. */
export function readPrivateKey(device: Device, { objectId }: ObjectName): Record<string, unknown> {
  return readToken(device, objectId);
}

/** The label of every key in the token, of any class, sorted. */
export function labelsIn(device: Device): string[] {
  return readToken(device).sort();
}
