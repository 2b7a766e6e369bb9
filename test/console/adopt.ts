import { randomUUID } from 'node:crypto';
import type { TestServer } from '../support/server.js';
import { generatePair } from '../support/token-tools.js';

/** Makes a key pair in the server's token with another tool, and adopts it. */
export async function adopt(server: TestServer, request: object) {
  const label = randomUUID();
  await generatePair(server.deployment.token, label, label.slice(0, 8));
  return server.admin('POST', 'signing-keys/adopt', { label, ...request });
}
