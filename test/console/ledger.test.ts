import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { forge, jtiOf, newClient, recordingSet, revoke, startVerifying, verdict } from '../ledger/support.js';
import type { TestServer } from '../support/server.js';
import { openConsole, textOf, type Tab } from './browser.js';

const SUBJECT = '<img src=x onerror=alert(1)> & co';
let server: TestServer;
let main: Awaited<ReturnType<typeof recordingSet>>;

beforeAll(async () => {
  server = await startVerifying();
  main = await recordingSet(server);
});

async function search({ page }: Tab, label: string, text: string) {
  await page.getByLabel(label, { exact: true }).fill(text);
  await page.keyboard.press('Enter');
}

test('an admin searches by subject, pages, sees the count and revokes', async () => {
  const jwts = await Promise.all(Array.from({ length: 27 }, () => main.sign({ sub: SUBJECT })));
  const other = await main.sign({ sub: 'bystander' });
  const tab = await openConsole(server, 'ledger');
  const list = tab.region('JWTs, newest first');
  await textOf(list).toContain('bystander');
  expect(await tab.button('Revoke these…').count()).toBe(0);

  await search(tab, 'Subject', SUBJECT);
  await textOf(list).not.toContain('bystander');
  await textOf(list).toContain(SUBJECT);
  await tab.button('Older').click();
  await expect.poll(() => list.locator('tbody tr').count()).toBe(2);

  await tab.button('Revoke these…').click();
  await textOf(tab.dialog).toContain('This revokes 27 live JWTs');
  expect(await verdict(server, jwts[0]!)).toBe('valid');
  await tab.confirm('Revoke');
  await textOf(tab.page.locator('main')).toContain('Revoked 27 live JWTs.');
  await textOf(list).toContain('revoked');
  expect([await verdict(server, jwts[0]!), await verdict(server, other)]).toEqual(['revoked', 'valid']);
});

test('a reader cannot revoke, but looks a pasted JWT up without sending it', async () => {
  const { token: credential } = await newClient(server, ['read']);
  const [good, withdrawn] = [await main.sign({ sub: 'ann' }), await main.sign({ sub: 'ann' })];
  await revoke(server, { jti: jtiOf(withdrawn) });
  const forged = await forge(server, main.key, { ...decodeJwt(good), sub: 'root' });
  const tab = await openConsole(server, 'ledger', { credential });
  await search(tab, 'Subject', 'ann');
  await expect.poll(() => tab.page.locator('tbody tr').count()).toBe(2);
  expect(await tab.button('Revoke these…').count()).toBe(0);

  await tab.page.getByRole('link', { name: 'Paste a JWT to look it up' }).click();
  for (const [jwt, finding] of [
    [good, /^Valid .*Keyturn issued it to admin/],
    [withdrawn, /^Not valid .*it was revoked/],
    [forged, /^Not valid .*it is forged/],
  ] as const) {
    await tab.page.getByLabel('JWT', { exact: true }).fill(jwt);
    await tab.button('Look it up in the ledger').click();
    await textOf(tab.region('Verdict')).toMatch(finding);
    for (const segment of jwt.split('.')) expect(tab.requests.join()).not.toContain(segment);
  }
});
