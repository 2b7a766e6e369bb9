import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { beforeAll, expect, test } from 'vitest';
import { CLASSICAL_ALGORITHMS } from '../../src/core/keys/algorithms.js';
import { startServer, type TestServer } from '../support/server.js';
import { openConsole, short, textOf } from './browser.js';

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
  await server.admin('POST', 'key-sets', { name: 'other' });
});

const encode = (value: unknown) => Buffer.from(JSON.stringify(value)).toString('base64url');

async function openBox() {
  const tab = await openConsole(server, 'jwt');
  const paste = (text: string) => tab.page.getByRole('textbox').fill(text);
  return { tab, paste, verdict: tab.region('Verdict') };
}

test('it verifies every algorithm, and refuses altered claims', async () => {
  const jwts = new Map<string, string>();
  for (const algorithm of CLASSICAL_ALGORITHMS) {
    await server.activeKey({ algorithm });
    jwts.set(algorithm, (await server.sign()).token);
  }
  const { paste, verdict } = await openBox();
  for (const [algorithm, jwt] of jwts) {
    await paste(jwt);
    await textOf(verdict).toContain(`Valid The signature is genuine (${algorithm})`);
    await paste(jwt.replace(/\..*\./, `.${encode({ sub: 'root', exp: 4e9 })}.`));
    await textOf(verdict).toContain('Not valid The signature does not match');
  }
});

test('it verifies ML-DSA, or says that the browser cannot', async () => {
  const { publicKey, secretKey } = ml_dsa44.keygen();
  const public_key = { kty: 'AKP', alg: 'ML-DSA-44', pub: Buffer.from(publicKey).toString('base64url') };
  const published_until = new Date(Date.now() + 3_600_000).toISOString();
  await server.admin('POST', 'signing-keys/publish', { public_key, kid: 'pq', published_until });
  const input = `${encode({ alg: 'ML-DSA-44', kid: 'pq' })}.${encode({ exp: 4e9 })}`;
  const jwt = `${input}.${Buffer.from(ml_dsa44.sign(Buffer.from(input), secretKey)).toString('base64url')}`;
  const { tab, paste, verdict } = await openBox();
  const isAble = await tab.page.evaluate(
    (jwk) => crypto.subtle.importKey('jwk', jwk, jwk.alg, false, ['verify']).then(Boolean, () => false),
    public_key,
  );
  const unchecked = 'not checked: this browser lacks ML-DSA-44';
  await paste(jwt);
  await textOf(verdict).toContain(isAble ? 'The signature is genuine (ML-DSA-44)' : unchecked);
  await paste(jwt.replace(/\..*\./, `.${encode({ sub: 'root', exp: 4e9 })}.`));
  await textOf(verdict).toContain(isAble ? 'The signature does not match' : unchecked);
});

test('it follows the state of the key, and sends no part of the JWT', async () => {
  const key = await server.activeKey({ key_set: 'other' });
  const { token, expires_at } = await server.sign({ sub: 'Zoë-secret' }, { key_set: 'other' });
  const { tab, paste, verdict } = await openBox();
  await paste(token);
  await textOf(verdict).toContain(`${short(key)} in other, is active`);
  await textOf(tab.region('Header')).toContain(`kid "${key.kid}" The key that signed`);
  await textOf(tab.region('Claims')).toContain('sub "Zoë-secret" Subject');
  await textOf(tab.region('Claims')).toContain(`Expires ${expires_at.slice(0, 19).replace('T', ' ')} UTC`);

  await server.activeKey({ key_set: 'other' });
  await tab.refresh();
  await textOf(verdict).toMatch(/^Valid .* is retired, and stays in the JWKS until/);
  await server.admin('POST', `signing-keys/${key.id}/revoke`);
  await tab.refresh();
  await textOf(verdict).toMatch(/^Not valid The signature is genuine.* was revoked at/);

  const stored = await tab.page.evaluate(() => JSON.stringify([sessionStorage, localStorage, location.href]));
  const sent = tab.requests.join() + stored;
  expect(sent).toContain('key_set=other');
  for (const part of [...token.split('.'), key.kid, key.id, 'secret']) expect(sent).not.toContain(part);
});

test('it says what is wrong with anything else', async () => {
  const { kid } = await server.activeKey();
  const brief = await server.sign({}, { ttl: 1 });
  const early = await server.sign({ nbf: Math.floor(Date.now() / 1000) + 600 });
  const forged = (header: object, claims: object = {}) => `${encode(header)}.${encode(claims)}.AAAA`;
  const { tab, paste } = await openBox();
  for (const [text, why] of [
    [early.token, /Not valid .*genuine.*It is not valid before/],
    [forged({ alg: 'none', kid }), /Not valid It is not signed/],
    [forged({ alg: 'HS256', kid }), /Not valid Its alg is not ES256/],
    [forged({ alg: 'ES256', kid: 'stranger' }), /Not valid .*in no JWKS here/],
    [forged({ alg: 'ES256', crit: ['b64'] }), /names no key.*never expires.*crit/],
    [forged({ kid: { toString: 1 } }, { exp: 1e300 }), /exp is not a time/],
    [forged({}, { exp: 8e12, nbf: -8e12 }), /It expires at/],
    ['hello', /three parts .* this has 1/],
    ['a.b.c.d.e', /encrypted/],
    ['e30.e*0.AAAA', /payload is not base64url/],
    [forged([]), /header is not a JSON object/],
    [brief.token, /Not valid .*genuine.*It expired at/],
  ] as const) {
    await paste(text);
    await textOf(tab.page.getByRole('main')).toMatch(why);
  }
  await paste('');
  await textOf(tab.region('Verdict')).toBe('');
});
