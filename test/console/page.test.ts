import { readdirSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { beforeAll, expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer, type TestServer } from '../support/server.js';
import { openConsole, textOf } from './browser.js';

let server: TestServer;
let token: FaultModule;
beforeAll(async () => {
  token = new FaultModule(await openSoftHsmToken(tempDir(), 'console'));
  server = await startServer({
    deployment: await deploy({ token }),
    args: ['--public-listen', '127.0.0.1:0'],
  });
  await server.activeKey();
});

const newClient = (name: string, scope: string) => server.admin('POST', 'clients', { name, scopes: [scope] });

test('all of it is served, on the main listener alone, in under 100 KB gzipped', async () => {
  const names = readdirSync(new URL('../../dist/console', import.meta.url));
  expect(names).toContain('main.js');
  let size = 0;
  for (const path of names.map((name) => `/console/${name.replace('index.html', '')}`)) {
    const { status, text, headers } = await server.rest('GET', path, undefined, { credential: null });
    expect(status, path).toBe(200);
    expect(headers.get('content-security-policy')).toMatch(/^default-src 'none';.*frame-ancestors 'none'/);
    expect(headers.get('content-security-policy')).not.toMatch(/unsafe|\*|:/);
    size += gzipSync(text).length;
  }
  expect(size).toBeLessThan(100_000);
  expect((await fetch(`http://${server.addresses.public}/console`)).status).toBe(404);
  expect((await server.rest('GET', '/console/..%2Fcli%2Fmain.js')).status).toBe(404);
});

test('the browser enforces the policy, and these tests notice', async () => {
  const tab = await openConsole(server, '', { credential: null });
  const attempts = [
    () => (document.body.innerHTML = '<b>markup</b>'),
    () => (document.createElement('script').text = '1'),
    () => (window as any).trustedTypes.createPolicy('default', {}),
  ];
  for (const attempt of attempts) await expect(tab.page.evaluate(attempt)).rejects.toThrow(/Trusted/);
  await tab.page.evaluate(() => document.body.setAttribute('style', 'display: none'));
  await expect.poll(() => tab.faults.join()).toContain('style-src');
  expect(await tab.page.locator('body').isVisible()).toBe(true);
  tab.faults.length = 0;
});

test('sign-in says what is wrong with a credential, and keeps a good one for the tab alone', async () => {
  const tab = await openConsole(server, '', { credential: null });
  const { page } = tab;
  const stored = () => page.evaluate(() => Object.values(sessionStorage));
  for (const [credential, why] of [
    ['kt_wrong', 'Keyturn says: '],
    ['“kt_quoted”', 'ASCII'],
    [(await newClient('signer', 'sign')).token, 'signer may not read keys'],
  ]) {
    await tab.signIn(credential);
    await textOf(page.getByRole('alert')).toContain(why);
    expect(await stored()).toEqual([]);
  }

  await tab.signIn(` Bearer ${server.credential} `);
  await tab.region('Timeline').waitFor();
  await page.reload();
  await tab.region('Timeline').waitFor();
  expect(await stored()).toEqual([server.credential]);
  expect(await page.context().storageState({ indexedDB: true })).toEqual({ cookies: [], origins: [] });
  expect(page.url() + (await page.content())).not.toContain(server.credential);
  const other = await page.context().newPage();
  await other.goto(page.url());
  await other.getByLabel('Credential').waitFor();
  await other.close();

  await tab.button('Sign out').click();
  expect(await page.getByLabel('Credential').inputValue()).toBe('');
  expect(await stored()).toEqual([]);
});

test('a read-only credential sees no button that acts, and is signed out once it is deleted', async () => {
  await server.admin('POST', 'signing-keys', { algorithm: 'ES256' });
  const tab = await openConsole(server, '', { credential: (await newClient('auditor', 'read')).token });
  await textOf(tab.page.getByRole('banner')).toContain('auditor read-only');
  await textOf(tab.page.getByRole('button')).toBe('Sign out Copy Details Details');

  await server.admin('DELETE', 'clients/auditor');
  await tab.refresh();
  await textOf(tab.page.getByRole('alert')).toContain('You are signed out');
  expect(await tab.page.evaluate(() => sessionStorage.length)).toBe(0);
});

test('it says when it is loading, when there is nothing, and when what it shows is old', async () => {
  await server.admin('POST', 'key-sets', { name: 'bare' });
  const tab = await openConsole(server, 'keys/missing');
  const { page } = tab;
  const main = page.getByRole('main');
  await textOf(main).toContain('There is no key set named missing');

  let release!: () => void;
  const held = new Promise<void>((resolve) => (release = resolve));
  await page.route('**/signing-keys?*', (route) => held.then(() => route.continue()));
  await page.getByRole('link', { name: 'bare' }).click();
  await textOf(main).toBe('Loading…');
  release();
  await textOf(main).toContain('This set has no keys yet');

  await page.route('**/api/**', (route) => route.abort());
  await tab.refresh();
  await textOf(page.getByRole('alert')).toMatch(/Keyturn does not answer.*What follows is from \d/);
  await textOf(page.getByRole('banner')).toContain('HSM unknown');
  await page.route('**/api/**', (route) => route.fulfill({ status: 502, body: '<h1>Bad gateway</h1>' }));
  await tab.button('Try again').click();
  await textOf(page.getByRole('alert')).toContain('(HTTP 502) is not Keyturn’s');
  await page.unrouteAll();
  await tab.refresh();
  await textOf(page.getByRole('alert')).toBe('');
});

test('with the HSM gone it says so, shows why Create fails, and still revokes', async () => {
  const tab = await openConsole(server, 'health');
  const { page } = tab;
  await textOf(tab.region('HSM')).toMatch(/State ready Token console Model SoftHSM/);
  token.remove();
  expect((await server.rest('POST', '/api/v1/sign', { claims: {} })).status).toBe(503);
  await page.getByRole('link', { name: 'Keys' }).click();
  await textOf(page.getByRole('alert')).toContain('Keyturn is not ready.');
  await textOf(page.getByRole('banner')).toMatch(/HSM (recovering|unavailable)/);

  await tab.button('Create key').click();
  await tab.confirm('Create');
  await textOf(tab.dialog.getByRole('alert')).toContain('Keyturn says: ');
  await tab.button('Cancel').click();
  const [active] = (await server.admin('GET', 'signing-keys?filter[state]=ACTIVE')).data;
  await tab.button(`Revoke ${active.kid}`).click();
  await tab.dialog.getByRole('checkbox').check();
  await tab.confirm('Revoke');
  await textOf(page.locator('#notice')).toContain('The key is revoked.');
  expect((await server.jwks()).keys).not.toContainEqual(active.public_key);
});
