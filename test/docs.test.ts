import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createLocalJWKSet, flattenedVerify, jwtVerify } from 'jose';
import { expect, test } from 'vitest';
import { tempDir } from './support/cleanup.js';
import { CLI, run } from './support/cli.js';
import { startDev } from './support/dev.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const FENCE = /^ *```(\w*)\n(.*?)^ *```$/gms;
const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)].filter((name) =>
  name.endsWith('.md'),
);

const read = (page: string) => readFileSync(join(ROOT, page), 'utf8');
const proseOf = (page: string) => read(page).replace(FENCE, '');
const commandsOf = (page: string) =>
  [...read(page).matchAll(FENCE)].flatMap(([, language, code]) => (language === 'sh' ? code : [])).join('');

/** A directory for PATH, with `keyturn` and an `npx` that knows no other package. It also configures curl. */
function makeTools() {
  const directory = tempDir();
  const script = (name: string, body: string) =>
    writeFileSync(join(directory, name), `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  script('keyturn', `exec '${process.execPath}' '${CLI}' "$@"`);
  script('npx', '[ "$1" = keyturn ] && exec "$@"');
  writeFileSync(join(directory, '.curlrc'), 'fail\nsilent\nshow-error\nnoproxy = 127.0.0.1\n');
  return directory;
}

async function runAsTyped(commands: string) {
  const [cwd, tools] = [tempDir(), makeTools()];
  const { url, grpc, stop } = await startDev([], { cwd });
  const script = commands
    // curl refuses it together with the `fail` of .curlrc.
    .replaceAll('--fail-with-body', '--fail')
    .replace(/(127\.0\.0\.1|localhost):8480/g, new URL(url).host)
    .replace(/(127\.0\.0\.1|localhost):8481/g, grpc);
  const env = {
    PATH: `${tools}:${process.env.PATH}`,
    CURL_HOME: tools,
    KEYTURN_URL: url,
    KEYTURN_TOKEN: readFileSync(join(cwd, '.keyturn/admin-token'), 'utf8').trim(),
  };
  // Without inherit_errexit, a failure inside $(…) would pass unseen.
  const preamble = `shopt -s inherit_errexit; trap 'echo "failed: $BASH_COMMAND" >&2' ERR\n`;
  const result = await run('bash', ['-euo', 'pipefail', '-c', preamble + script], { cwd, env });
  await stop();
  return result;
}

test.each(PAGES.filter(commandsOf))('the commands of %s work as typed', async (page) => {
  const { code, stdout, stderr } = await runAsTyped(commandsOf(page));
  expect(code, `${stdout.slice(-500)}\n${stderr}`).toBe(0);
});

test("the issuers' recipes give signatures that verify", async () => {
  const show = 'cat event.jwt payment.jws; keyturn jwks --key-set events --json';
  const { stdout } = await runAsTyped(`{ ${commandsOf('docs/issuers.md')} } >&2; ${show}`);
  const [event, payment, ...jwks] = stdout.split('\n');
  const keys = createLocalJWKSet(JSON.parse(jwks.join('')));
  const { payload } = await jwtVerify(event, keys, { typ: 'secevent+jwt', audience: 'shop' });
  expect([payload.exp, payload.events]).toEqual([undefined, { 'urn:example:locked': {} }]);
  const [header, detached, signature] = payment.split('.');
  const verified = await flattenedVerify(
    { protected: header, payload: '{"amount":"9.50"}', signature },
    keys,
  );
  expect([detached, verified.protectedHeader!.b64]).toEqual(['', false]);
});

test('a call that Keyturn refuses would fail its page', async () => {
  const { code, stderr } = await runAsTyped('curl http://127.0.0.1:8480/api/v1/whoami | cat\ntrue');
  expect([code, stderr]).toEqual([22, expect.stringContaining('401')]);
});

test.each(PAGES)('the links of %s lead somewhere', (page) => {
  // As GitHub names them.
  const anchorsOf = (target: string) =>
    [...proseOf(target).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
      title!
        .toLowerCase()
        .replace(/[^\p{L}\d _-]/gu, '')
        .replaceAll(' ', '-'),
    );
  const links = [...proseOf(page).matchAll(/\]\((?!\w+:)([^)#]*)(?:#([^)]*))?\)/g)];
  const broken = links.filter(([, path, anchor]) => {
    const target = path ? join(dirname(page), path) : page;
    return !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});
