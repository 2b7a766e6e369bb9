// An oidc-provider that signs through Keyturn. It prints its issuer, and has no way to make or load a private key.
import crypto from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { syncBuiltinESMExports } from 'node:module';
import process from 'node:process';

const forbidden = () => process.exit(9);
for (const name of ['createPrivateKey', 'generateKeyPair', 'generateKeyPairSync', 'sign', 'createSign'])
  crypto[name] = forbidden;
crypto.subtle.sign = crypto.subtle.generateKey = forbidden;
syncBuiltinESMExports();

const { KeyturnClient } = await import('keyturn/client');
const { createProvider } = await import('keyturn/oidc-provider');

const http = createServer();
await once(http.listen(0, '127.0.0.1'), 'listening');
const issuer = `http://127.0.0.1:${http.address().port}`;
const configuration = {
  clients: [
    {
      client_id: 'shop',
      client_secret: 'secret',
      grant_types: ['authorization_code', 'client_credentials'],
      redirect_uris: ['http://127.0.0.1/back'],
    },
  ],
  features: {
    clientCredentials: { enabled: true },
    resourceIndicators: { getResourceServerInfo: () => ({ scope: 'read', accessTokenFormat: 'jwt' }) },
  },
};
const client = new KeyturnClient({ address: process.env.ADDRESS, credential: process.env.CREDENTIAL });
const provider = await createProvider(issuer, configuration, { client, keySet: 'login' });
http.on('request', provider.callback());
process.stdout.write(`${issuer}\n`);
