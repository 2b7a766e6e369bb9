import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { run } from '../support/cli.js';
import type { TestServer } from '../support/server.js';

/** Makes a key pair in the server's token with another tool, and adopts it. */
export async function adopt(server: TestServer, request: object) {
  const { uri, env } = server.deployment.token;
  const label = randomUUID();
  const { code, stderr } = await run(
    'pkcs11-tool',
    [
      ...['--module', uri.modulePath, '--token-label', uri.attributes.token!, '--login', '--pin', 'env:PIN'],
      ...['--keypairgen', '--key-type', 'EC:prime256v1', '--label', label, '--id', label.slice(0, 8)],
    ],
    { env: { ...env, PIN: readFileSync(uri.pinFile, 'utf8').trim() } },
  );
  if (code !== 0) throw new Error(stderr);
  return server.admin('POST', 'signing-keys/adopt', { label, ...request });
}
