import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { ObjectName } from '../../src/hsm/protocol.js';
import type { Device } from './support.js';

/** What the token itself says about a private key: each attribute's value, or the return value that refused it. */
export function readPrivateKey(
  { uri, env, parameters }: Device,
  { objectId }: ObjectName,
): Record<string, unknown> {
  const script = fileURLToPath(new URL('read-private-key.mjs', import.meta.url));
  const input = JSON.stringify({ ...uri, parameters, objectId });
  return JSON.parse(
    execFileSync(process.execPath, [script], { input, env: { ...process.env, ...env }, encoding: 'utf8' }),
  );
}
