import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { decodeProtectedHeader } from 'jose';
import { expect } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { run } from '../support/cli.js';
import { uriOf } from '../support/server.js';

const ISSUER = 'https://login.example';

/** Prints an access token that oidc-provider has issued. */
const PROVIDER = `
import { once } from 'node:events';
import { KeyturnClient } from 'keyturn/client';
import { createProvider } from 'keyturn/oidc-provider';

const client = new KeyturnClient({ address: process.env.ADDRESS, credential: process.env.KEYTURN_TOKEN });
const resource = { scope: 'read', audience: 'orders', accessTokenFormat: 'jwt', jwt: { sign: { alg: 'RS256' } } };
const provider = await createProvider('${ISSUER}', {
  clients: [{ client_id: 'shop', client_secret: 'secret', grant_types: ['client_credentials'], response_types: [], redirect_uris: [] }],
  features: {
    clientCredentials: { enabled: true },
    resourceIndicators: { defaultResource: () => 'urn:orders', getResourceServerInfo: () => resource },
  },
}, { client });
const server = provider.listen(0, '127.0.0.1');
await once(server, 'listening');
const answer = await fetch('http://127.0.0.1:' + server.address().port + '/token', {
  method: 'POST',
  headers: { authorization: 'Basic ' + btoa('shop:secret') },
  body: new URLSearchParams({ grant_type: 'client_credentials' }),
});
console.log((await answer.json()).access_token);
process.exit();
`;

/** A team moves in beside a running `keyturn dev`: imports its key, issues a JWT, finds it and withdraws it. */
export async function moveIn(command: string[], cwd: string, given: Record<string, string>) {
  const token = await openSoftHsmToken(join(cwd, '.keyturn'), 'keyturn-dev');
  const env = { ...given, ...token.env };
  const attempt = (args: string[], input?: string) =>
    run(command[0], [...command.slice(1), ...args], { cwd, env, input });
  const keyturn = async (line: string, input?: string) => {
    const { code, stdout, stderr } = await attempt(line.split(' '), input);
    expect(code, `${line}: ${stderr}`).toBe(0);
    return stdout;
  };
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  writeFileSync(join(cwd, 'signer.pem'), privateKey.export({ type: 'pkcs1', format: 'pem' }));
  await keyturn(`import signer.pem --label signer --pkcs11 ${uriOf(token)}`);
  await keyturn(`sets update default --issuer ${ISSUER} --record-jwts`);
  await keyturn('keys adopt --label signer --kid old-1 --algorithm RS256');
  await keyturn('keys activate old-1 --yes');

  writeFileSync(join(cwd, 'provider.mjs'), PROVIDER);
  const issued = await run(process.execPath, ['provider.mjs'], { cwd, env });
  const jwt = /^eyJ.*/m.exec(issued.stdout)?.[0] ?? issued.stderr;
  expect(decodeProtectedHeader(jwt), jwt).toMatchObject({ kid: 'old-1', typ: 'at+jwt' });

  const { jti } = JSON.parse(await keyturn('verify', jwt));
  await keyturn('verify --online', jwt);
  expect(JSON.parse(await keyturn('jwts list --sub shop --json')).data).toMatchObject([
    { jti, kid: 'old-1' },
  ]);
  await keyturn(`jwts revoke --jti=${jti} --yes`);
  expect(JSON.parse((await attempt(['verify', '--online', '--json'], jwt)).stdout)).toMatchObject({
    valid: false,
    reason: 'revoked',
  });
}
