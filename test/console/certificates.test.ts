import { generateKeyPairSync } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import { Authority } from '../certificates/support.js';
import { TestSet } from '../lifecycle/support.js';
import { startServer, type TestServer } from '../support/server.js';
import { openConsole, textOf } from './browser.js';

let server: TestServer;
beforeAll(async () => void (server = await startServer()));

test('a key goes from a CSR to a certificate, and only then can be activated', async () => {
  const set = await TestSet.create(server, { certificate_headers: ['x5t'] });
  const key = await set.create();
  const tab = await openConsole(server, `keys/${set.name}`);
  await tab.button(`Activate ${key.kid}`).click();
  await textOf(tab.dialog).toContain('has no certificate');
  await tab.confirm('Close');

  await tab.button(`Details of ${key.kid}`).click();
  await tab.button(`Request a certificate for ${key.kid}`).click();
  await tab.dialog.getByLabel('Subject').fill('CN=signer');
  await tab.confirm('Create CSR');
  const authority = new Authority('root');
  const leaf = authority.issue(await tab.page.locator('#notice pre').innerText());

  await tab.button(`Set the certificate of ${key.kid}`).click();
  await tab.dialog.getByLabel('Chain').fill(authority.pem + leaf);
  await tab.confirm('Set');
  await textOf(tab.dialog).toContain('out of order');
  await tab.dialog.getByLabel('Chain').fill(leaf);
  await tab.confirm('Set');
  await tab.button('Copy the certificate').click();
  await expect.poll(() => tab.page.evaluate(() => navigator.clipboard.readText())).toBe(leaf);

  await tab.button(`Activate ${key.kid}`).click();
  await tab.confirm('Activate');
  await expect.poll(() => set.stateOf(key)).toBe('ACTIVE');
});

test('a public key is published and offers no activation; a private one never leaves the page', async () => {
  const set = await TestSet.create(server);
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const tab = await openConsole(server, `keys/${set.name}`);
  await tab.button('Publish key').click();
  await tab.dialog.getByLabel('Kid').fill('<b>old</b>');
  await tab.dialog
    .getByLabel('Public key')
    .fill(privateKey.export({ type: 'pkcs8', format: 'pem' }) as string);
  await tab.confirm('Publish');
  await textOf(tab.dialog).toContain('holds a private key');
  expect(tab.posts).toEqual([]);

  await tab.dialog.getByLabel('Public key').fill(JSON.stringify(publicKey.export({ format: 'jwk' })));
  await tab.confirm('Publish');
  await tab.button('Details of <b>old</b>').click();
  await textOf(tab.region('Keys')).toContain('Published to verify only');
  expect(await tab.button('Activate <b>old</b>').count()).toBe(0);
  expect(await set.kids()).toEqual(['<b>old</b>']);
});
