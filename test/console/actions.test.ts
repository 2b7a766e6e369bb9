import { beforeAll, expect, test } from 'vitest';
import { startServer, type TestServer } from '../support/server.js';
import { adopt } from './adopt.js';
import { openConsole, short, textOf } from './browser.js';

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
});

/** A set with an active and a pending key, open in the console. */
async function openSet(name: string, settings: object = {}) {
  await server.admin('POST', 'key-sets', { name, algorithm: 'ES256', ...settings });
  const active = await server.activeKey({ key_set: name });
  const pending = await server.admin('POST', 'signing-keys', { key_set: name });
  const tab = await openConsole(server, `keys/${name}`);
  return { tab, active, pending, notice: tab.page.locator('#notice') };
}

const stateOf = async ({ id }: { id: string }) => (await server.admin('GET', `signing-keys/${id}`)).state;

test('the keyboard alone takes an empty set to its first signature', async () => {
  const tab = await openConsole(server, '', { credential: null });
  const { keyboard } = tab.page;
  const tabTo = async (label: string) => {
    await tab.button(label).waitFor();
    for (let presses = 0; presses < 20 && (await tab.focused()) !== label; presses++)
      await keyboard.press('Tab');
    expect(await tab.focused()).toBe(label);
  };
  await tab.page.getByLabel('Credential').waitFor();
  await keyboard.insertText(server.credential);
  await keyboard.press('Enter');
  await tabTo('Create key');
  await keyboard.press('Enter');
  await keyboard.type('thought better of it');
  await keyboard.press('Escape');
  expect(await tab.focused()).toBe('Create key');
  expect(tab.posts).toEqual([]);

  await keyboard.press('Enter');
  await keyboard.press('Shift+Tab');
  await keyboard.type('ES384');
  await keyboard.press('Tab');
  await keyboard.type('first key\n');
  await expect.poll(() => tab.focused()).toBe('The key is created and published.');
  const [event] = (await server.admin('GET', 'audit-events?filter[action]=key.created')).data;
  expect(event).toMatchObject({ reason: 'first key', details: { algorithm: 'ES384' } });
  await textOf(tab.region('Signs now')).toContain('No key');

  await tabTo(`Activate ${event.details.kid}`);
  await keyboard.press('Space');
  await textOf(tab.dialog).toContain('No key signs at present');
  await keyboard.press('Enter');
  await expect.poll(() => tab.focused()).toBe('The key is activated.');
  expect((await server.sign()).kid).toBe(event.details.kid);
});

test('Rotate names the key and the time that the server then chooses', async () => {
  const { tab, active, pending, notice } = await openSet('rotated');
  await tab.button('Rotate').click();
  await textOf(tab.dialog).toContain(
    `${short(active)} then stops signing. It stays in the JWKS for at least 24h 5m`,
  );
  const promised = await tab.dialog.innerText();
  await tab.confirm('Rotate');
  await textOf(notice).toBe('The rotation is scheduled.');
  const { activate_at } = await server.admin('GET', `signing-keys/${pending.id}`);
  expect(promised).toContain(
    `${short(pending)} starts signing at ${activate_at.slice(0, 19).replace('T', ' ')}`,
  );

  await tab.button('Rotate').click();
  await textOf(tab.dialog).toContain('A rotation is under way');
  await textOf(tab.dialog.getByRole('button')).toBe('Close');
});

test.each([false, true])('an early Activate needs consent, with strict_activation %s', async (strict) => {
  const { tab, pending, notice } = await openSet(`strict-${strict}`, { strict_activation: strict });
  await tab.button(`Activate ${pending.kid}`).click();
  await textOf(tab.dialog).toContain('may reject its JWTs until');
  expect((await tab.dialog.innerText()).includes('override strict_activation')).toBe(strict);
  await tab.confirm('Activate');
  expect(await tab.dialog.locator('input:invalid').count()).toBe(1);
  await tab.dialog.getByRole('checkbox').check();
  await tab.confirm('Activate');
  await textOf(notice).toMatch(/activated\. Warning: .*less than publish_delay/);
  expect(tab.posts).toEqual([expect.stringContaining(`"force":${strict}`)]);
  expect(await stateOf(pending)).toBe('ACTIVE');
});

test('a key that began to sign behind an open dialog is not revoked as a pending one', async () => {
  const { tab, pending, notice } = await openSet('overtaken');
  // A hidden tab does not poll, which leaves the check to the click.
  await tab.page.evaluate(() => Object.defineProperty(document, 'hidden', { value: true }));
  await tab.button(`Revoke ${pending.kid}`).click();
  await textOf(tab.dialog).toContain('The key that signs does not change');
  await server.admin('POST', `signing-keys/${pending.id}/activate`);
  await tab.confirm('Revoke');
  await textOf(tab.dialog.getByRole('alert')).toContain('The set has changed');
  expect(tab.posts).toEqual([]);

  await tab.button('Show what it would do now').click();
  await textOf(tab.dialog).toMatch(/A new key is generated and signs at once.*reject every JWT/);
  await tab.dialog.getByRole('checkbox').check();
  await tab.confirm('Revoke');
  await textOf(notice).toContain('The key is revoked.');
  expect(await stateOf(pending)).toBe('REVOKED');
});

test('consent given to one plan does not carry over to the next', async () => {
  const { tab, active, pending } = await openSet('consent');
  await tab.button(`Revoke ${active.kid}`).click();
  await textOf(tab.dialog).toContain(
    `${short(pending)} takes over at once. Verifiers may not have the new signing key`,
  );
  await tab.dialog.getByRole('checkbox').check();
  await tab.dialog.getByLabel('Reason').fill('leaked');
  const review = async ({ id }: { id: string }) => {
    await server.admin('POST', `signing-keys/${id}/revoke`);
    await tab.refresh();
    await tab.dialog.getByRole('alert').waitFor();
    await tab.dialog.getByLabel('Reason').press('Enter');
    await tab.button('Show what it would do now').click();
  };
  await review(pending);
  expect(await tab.dialog.getByRole('checkbox').isChecked()).toBe(false);
  expect(await tab.dialog.getByLabel('Reason').inputValue()).toBe('leaked');
  await review(active);
  await textOf(tab.dialog).toContain('This key has left the JWKS for good. Close');
  expect(tab.posts).toEqual([]);
});

test('revoking a pending key needs consent if it was adopted, as it may have signed elsewhere', async () => {
  const { tab } = await openSet('adopted');
  await adopt(server, { key_set: 'adopted', kid: 'from-before' });
  await tab.refresh();
  await tab.button('Revoke from-before').click();
  await textOf(tab.dialog).toMatch(/reject every JWT.*Accept that its JWTs stop working/);
});

test('a double click acts once, and a lost answer is not called a failure', async () => {
  const { tab } = await openSet('lost');
  await tab.page.route('**/signing-keys', (route) => route.fetch().then(() => route.abort()));
  await tab.button('Create key').click();
  await tab.button('Create').evaluate((button: HTMLElement) => [button.click(), button.click()]);
  await textOf(tab.dialog.getByRole('alert')).toContain('The change may have been made');
  expect((await server.jwks('lost')).keys).toHaveLength(3);
});
