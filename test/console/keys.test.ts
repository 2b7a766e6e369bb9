import { beforeAll, expect, test } from 'vitest';
import { startServer, type TestServer } from '../support/server.js';
import { adopt } from './adopt.js';
import { openConsole, short, textOf, type Tab } from './browser.js';

const NINETY_DAYS = 90 * 86_400_000;
const MARKUP = '<img src=x onerror=alert(1)>"\'&amp;</code><script>alert(2)</script>';

let server: TestServer;
let veteran: any;
beforeAll(async () => {
  server = await startServer();
  veteran = await server.activeKey();
  await server.stop();
  // Only the server's clock moves on, so the console must go by that one.
  const later = `const now = Date.now; Date.now = () => now() + ${NINETY_DAYS};`;
  server = await startServer({
    deployment: server.deployment,
    nodeArgs: ['--import', `data:text/javascript,${later}`],
  });
});

async function newSet(name: string, settings: object = {}) {
  await server.admin('POST', 'key-sets', { name, algorithm: 'ES256', ...settings });
  return server.activeKey({ key_set: name });
}

const newKey = (name: string) => server.admin('POST', 'signing-keys', { key_set: name });

/** The left and right edges of each piece of each bar, and the line for now, in pixels. */
function measure({ page }: Tab) {
  return page.evaluate(() => {
    const edges = (element: Element) => {
      const { left, right } = element.getBoundingClientRect();
      return { left, right };
    };
    const bars = [...document.querySelectorAll('.track')].map((track) =>
      Object.fromEntries([...track.children].map((piece) => [piece.className.slice(6), edges(piece)])),
    );
    return { bars, now: edges(document.querySelector('.now div')!).left + 1 };
  });
}

test('90 days of signing, a 3-hour delay and a 24-hour tail are all readable', async () => {
  const next = await server.admin('POST', 'signing-keys/rotate', { algorithm: 'ES256' });
  const tab = await openConsole(server);
  await textOf(tab.region('Signs now')).toContain(`${short(veteran)} 90d so far`);
  await textOf(tab.region('Signs next')).toMatch(new RegExp(`${short(next)} in (3h|2h 5\\dm) at`));
  await textOf(tab.region('Signs next')).toContain(next.activate_at.slice(0, 19).replace('T', ' '));
  await textOf(tab.region('Leaves the JWKS')).toContain(`${short(veteran)} in 27h`);
  await textOf(tab.region('Timeline')).toMatch(/Has signed for 90d\. Stops in .*leaves the JWKS in 27h/);

  for (const width of [1280, 360]) {
    await tab.page.setViewportSize({ width, height: 800 });
    const { bars, now } = await measure(tab);
    const [old, young] = bars;
    for (const piece of [old['signing past'], old['verifying future'], young['published future']]) {
      expect(piece.right - piece.left).toBeGreaterThan(width / 10);
    }
    expect(old['signing past'].right).toBeCloseTo(now, 0);
    expect(old['signing future'].right).toBeCloseTo(young['signing future open'].left, 0);
  }
});

test('it follows a rotation of seconds by itself', async () => {
  const seconds = { default_ttl: 1, max_ttl: 1, jwks_max_age: 1, publish_delay: 1, expiry_margin: 1 };
  const old = await newSet('quick', seconds);
  const tab = await openConsole(server, 'keys/quick');
  await tab.button('Rotate').click();
  await textOf(tab.dialog).toMatch(/starts signing 1s later.*stays in the JWKS for at least 2s/);
  await tab.confirm('Rotate');
  await textOf(tab.region('Timeline')).toMatch(new RegExp(`${short(old)} expired .*Left the JWKS`));
  const { keys } = await server.jwks('quick');
  expect(keys).toHaveLength(1);
  await textOf(tab.region('Signs now')).toContain(short(keys[0]));
});

test('the table is paged, and the timeline finds the active key behind a long history', async () => {
  const active = await newSet('long');
  for (let count = 0; count < 11; count++) await newKey('long');
  const tab = await openConsole(server, 'keys/long');
  // A smaller first page makes 12 keys a long history.
  await tab.page.route(/per_page=100$/, (route) =>
    route.continue({ url: route.request().url().slice(0, -1) }),
  );
  await tab.page.reload();
  await textOf(tab.region('Signs now')).toContain(short(active));
  await textOf(tab.region('Timeline')).toContain('only in the table: 4.');
  expect(tab.requests.join()).toContain('state%5D=active');
  await textOf(tab.region('Keys')).toContain('1–10 of 12');
  await tab.button('Older').click();
  const { data } = await server.admin('GET', 'signing-keys?key_set=long&page=2');
  await textOf(tab.page.getByRole('rowheader')).toBe(data.map(({ kid }) => kid).join(' '));
  expect(await tab.focused()).toBe('Older');
});

test('the JWK and the JWKS address can be copied', async () => {
  const key = await newSet('copied');

  const tab = await openConsole(server, 'keys/copied');
  const clipboard = () => tab.page.evaluate(() => navigator.clipboard.readText());
  await tab.button('Copy the JWKS address').click();
  await expect.poll(clipboard).toContain('/sets/copied/');
  expect(await (await fetch(await clipboard())).json()).toEqual({ keys: [key.public_key] });
  await tab.button(`Details of ${key.kid}`).click();
  await tab.button('Copy the JWK').click();
  await expect.poll(async () => JSON.parse(await clipboard())).toEqual(key.public_key);
});

test('a refresh leaves focus, selection and an open dialog alone', async () => {
  const key = await newSet('calm');
  const tab = await openConsole(server, 'keys/calm');
  const { page } = tab;
  const addKey = async () => {
    const { kid } = await newKey('calm');
    await tab.refresh();
    await textOf(page.locator('table')).toContain(kid);
  };
  await tab.button(`Details of ${key.kid}`).click();
  await page.getByRole('rowheader').selectText();
  await addKey();
  expect(await tab.focused()).toBe(`Details of ${key.kid}`);
  expect(await page.evaluate(() => String(getSelection()).trim())).toBe(key.kid);

  await tab.button('Create key').click();
  await page.keyboard.type('half a ');
  await addKey();
  await page.keyboard.type('reason');
  expect(await tab.dialog.getByLabel('Reason').inputValue()).toBe('half a reason');
  expect(await tab.dialog.getByRole('alert').count()).toBe(0);
});

test('markup in a kid, a reason, a name and a claim stays text, and fits a phone in the dark', async () => {
  const long = MARKUP + 'w'.repeat(50);
  await server.admin('POST', 'key-sets', {
    name: 'w'.repeat(63),
    issuer: `https://example.com/${'w'.repeat(99)}`,
  });
  const keySet = 'w'.repeat(63);
  const key = await adopt(server, { key_set: keySet, kid: long, reason: long });
  await adopt(server, { key_set: keySet, kid: '<b>former</b>', retired: true });
  await server.admin('POST', `signing-keys/${key.id}/activate`);
  const jwt = await server.sign({ [long]: long }, { key_set: keySet });
  const { token } = await server.admin('POST', 'clients', { name: long, scopes: ['admin'] });

  const tab = await openConsole(server, `keys/${keySet}`, { credential: token });
  const { page } = tab;
  await page.setViewportSize({ width: 320, height: 640 });
  await page.emulateMedia({ colorScheme: 'dark' });
  const showsText = async (selector: string) => {
    await textOf(page.locator(selector)).toContain(long);
    expect(await page.locator('body :is(script, b, img[onerror])').count()).toBe(0);
    const overflowing = await page
      .locator('html, dialog, .card, .tile')
      .evaluateAll((boxes) =>
        boxes.filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.outerHTML),
      );
    expect(overflowing).toEqual([]);
  };

  await showsText('header');
  await showsText('table');
  await textOf(tab.region('Timeline')).toMatch(/<b>former<\/b> retired .*Adopted\. Leaves the JWKS in 24h/);
  await tab.button(`Revoke ${long}`).click();
  await showsText('dialog');
  await tab.dialog.getByLabel('Reason').fill(long);
  await tab.dialog.getByRole('checkbox').check();
  await tab.confirm('Revoke');
  await tab.dialog.waitFor({ state: 'detached' });
  await tab.button(`Details of ${long}`).click();
  await showsText('.facts');
  await page.getByRole('link', { name: 'Audit' }).click();
  await showsText('.reason');
  await page.getByRole('link', { name: 'JWT' }).click();
  await page.getByRole('textbox').fill(jwt.token);
  await showsText('.members');
  const background = await page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor);
  expect(Math.max(...background.match(/\d+/g)!.map(Number))).toBeLessThan(40);
});

test('the audit trail is paged, and filters by set', async () => {
  const key = await newSet('audited');
  for (let count = 1; count <= 25; count++) {
    await server.admin('PATCH', 'key-sets/audited', { default_ttl: count, reason: `change ${count}` });
  }
  const tab = await openConsole(server, 'audit');
  const main = tab.page.getByRole('main');
  await tab.page.getByLabel('Key set').selectOption('audited');
  await textOf(main).toContain('1–25 of 28');
  await textOf(main).toContain('key_set.updated audited admin change 25 default_ttl 24s → 25s');
  await tab.button('Older').click();
  await textOf(main).toContain(`key.activated ${short(key)} in audited admin`);
});

test("a set's purpose and overlap are shown, and the overlap counts into a key's tail", async () => {
  await newSet('events', { purpose: 'jws', signing_overlap: '2h' });
  const tab = await openConsole(server);
  await tab.page.getByRole('link', { name: 'events' }).click();
  await textOf(tab.page.locator('.head.title')).toMatch(/Purpose ?any JWS, unchecked.*Signing overlap ?2h/);
  await textOf(tab.region('Leaves the JWKS')).toContain('A key stays 26h');
});
