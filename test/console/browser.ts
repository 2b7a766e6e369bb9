import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium, type Locator, type Page } from 'playwright-core';
import { afterEach, expect } from 'vitest';
import { onCleanup } from '../support/cleanup.js';
import type { TestServer } from '../support/server.js';

const QUIET = [
  ...['--disable-gpu', '--disable-quic', '--no-first-run', '--disable-sync'],
  ...['--disable-background-networking', '--disable-component-update'],
];

async function launch() {
  const executablePath = (process.env.PATH ?? '')
    .split(delimiter)
    .map((directory) => join(directory, 'chromium'))
    .find((path) => existsSync(path));
  if (!executablePath) throw new Error('chromium is not on PATH; install it');
  const browser = await chromium.launch({ executablePath, args: QUIET });
  onCleanup(() => browser.close());
  const context = await browser.newContext({ permissions: ['clipboard-read', 'clipboard-write'] });
  context.setDefaultTimeout(60_000);
  // A blank tab keeps the window open between tests, since a new window costs far more than a new tab.
  await context.newPage();
  return context;
}

let browser: ReturnType<typeof launch> | undefined;
const tabs: Tab[] = [];

// Every test also holds the console to its policy.
afterEach(async () => {
  const used = tabs.splice(0);
  for (const { page } of used) await page.close();
  for (const { faults } of used) expect(faults).toEqual([]);
});

export class Tab {
  /** Exceptions, violations of the policy, and requests to anywhere else. */
  readonly faults: string[] = [];
  /** The address, headers and body of each request. */
  readonly requests: string[] = [];

  constructor(
    readonly page: Page,
    origin: string,
  ) {
    page.on('pageerror', (error) => this.faults.push(error.message));
    page.on('console', (message) => {
      if (/Content.Security.Policy|Trusted/i.test(message.text())) this.faults.push(message.text());
    });
    page.on('request', (request) => {
      const url = request.url();
      if (!url.startsWith(`${origin}/`)) this.faults.push(`request to ${url}`);
      this.requests.push(
        `${request.method()} ${url} ${JSON.stringify(request.headers())} ${request.postData()}`,
      );
    });
  }

  get dialog() {
    return this.page.getByRole('dialog');
  }

  get posts() {
    return this.requests.filter((request) => request.startsWith('POST'));
  }

  button(name: string) {
    return this.page.getByRole('button', { name, exact: true });
  }

  region(name: string) {
    return this.page.getByRole('region', { name, exact: true });
  }

  async signIn(credential: string) {
    await this.page.getByLabel('Credential').fill(credential);
    await this.page.keyboard.press('Enter');
  }

  /** As coming back to the tab does, which spares a test the wait for the next poll. */
  refresh() {
    return this.page.evaluate(() => document.dispatchEvent(new Event('visibilitychange')));
  }

  /** The label or text of what has the focus. */
  focused() {
    return this.page.evaluate(() => document.activeElement!.ariaLabel ?? document.activeElement!.textContent);
  }

  async confirm(verb: string) {
    await this.dialog.getByRole('button', { name: verb, exact: true }).click();
  }
}

export function textOf(locator: Locator) {
  return expect.poll(async () => (await locator.allInnerTexts()).join(' ').replace(/\s+/g, ' '));
}

/** Opens a view, such as `keys/default`, in a new tab. A `credential` of null stays signed out. */
export async function openConsole(
  server: TestServer,
  view = '',
  { credential = server.credential }: { credential?: string | null } = {},
) {
  const context = await (browser ??= launch());
  const tab = new Tab(await context.newPage(), server.url);
  tabs.push(tab);
  await tab.page.goto(`${server.url}/console#${view}`);
  if (credential !== null) {
    await tab.signIn(credential);
    await tab.button('Sign out').waitFor();
  }
  return tab;
}

/** A thumbprint as sentences show it. */
export function short({ kid }: { kid: string }) {
  return `${kid.slice(0, 8)}…${kid.slice(-4)}`;
}
