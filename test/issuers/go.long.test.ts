import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { onCleanup } from '../support/cleanup.js';
import { buildGo } from '../support/go.js';
import { startServer } from '../support/server.js';

test('the Go example signs with go-jose through a rotation and a revocation', async () => {
  const source = join(import.meta.dirname, '../../examples/go/main.go');
  const [server, program] = await Promise.all([startServer(), buildGo(source)]);
  const first = await server.activeKey({ algorithm: 'RS256' });
  const child = spawn(program, { env: { KEYTURN_URL: server.url, KEYTURN_TOKEN: server.credential } });
  onCleanup(() => child.kill());
  const [stderr, closed] = [text(child.stderr), once(child, 'close')];
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const signingKid = async () => {
    const claims = { sub: 'user-1', exp: Math.floor(Date.now() / 1000) + 600 };
    child.stdin.write(`${JSON.stringify(claims)}\n`);
    const { payload, protectedHeader } = await server.verify((await lines.next()).value ?? (await stderr));
    expect(payload).toEqual(claims);
    return protectedHeader.kid;
  };

  expect(await signingKid()).toBe(first.kid);
  const second = await server.activeKey({ algorithm: 'ES256' });
  expect(await signingKid()).toBe(second.kid);
  const third = await server.admin('POST', 'signing-keys', { algorithm: 'EdDSA' });
  await server.admin('POST', `signing-keys/${second.id}/revoke`, {});
  expect(await signingKid()).toBe(third.kid);

  child.stdin.end('{"sub":"for ever"}\n');
  expect([(await closed)[0], await stderr]).toEqual([1, expect.stringContaining('"exp" is missing')]);
});
