import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { saved, tempDir } from '../support/cleanup.js';
import { started } from './support.js';

const token = await openSoftHsmToken(tempDir(), 'linked');
const modulePath = join(tempDir(), 'linked.so');
const source = fileURLToPath(new URL('../support/linked-module.cc', import.meta.url));
execFileSync('c++', ['-shared', '-fPIC', '-o', modulePath, source, '-l:libcrypto.so.3', '-ldl']);

/** Signs, and returns the file whose OpenSSL the module has. */
async function openSslOf(env: object) {
  const REPORT = saved('');
  const hsm = await started({
    uri: { ...token.uri, modulePath },
    env: { ...token.env, TARGET: token.uri.modulePath, REPORT, ...env },
  });
  await hsm.signVerified(await hsm.newKey());
  return readFileSync(REPORT, 'utf8');
}

test("a module gets the OpenSSL that it links, and not Node's", async () => {
  expect(await openSslOf({})).toMatch(/libcrypto\.so/);
});

test('a module that cannot live so is loaded plainly', async () => {
  expect(await openSslOf({ CHATTY: '1' })).not.toBe('');
});
