// A server to compare with, on a free loopback port that it prints: `bare BODY` or `oidc-provider`.
import { Buffer } from 'node:buffer';
import { once } from 'node:events';
import { createServer } from 'node:http';
import process from 'node:process';

const server = createServer().listen(0, '127.0.0.1');
await once(server, 'listening');
const url = `http://127.0.0.1:${server.address().port}`;

if (process.argv[2] === 'bare') {
  const body = Buffer.from(process.argv[3]);
  const headers = { 'content-type': 'application/json', 'content-length': body.length };
  server.on('request', (_request, response) => response.writeHead(200, headers).end(body));
} else {
  const [{ default: Provider }, jose] = await Promise.all([import('oidc-provider'), import('jose')]);
  const { privateKey } = await jose.generateKeyPair('ES256', { extractable: true });
  const client = { client_id: 'bench', client_secret: 'bench', id_token_signed_response_alg: 'ES256' };
  const resource = {
    scope: 'read write',
    audience: 'orders',
    accessTokenFormat: 'jwt',
    jwt: { sign: { alg: 'ES256' } },
  };
  const provider = new Provider(url, {
    jwks: { keys: [await jose.exportJWK(privateKey)] },
    clients: [{ ...client, grant_types: ['client_credentials'], response_types: [], redirect_uris: [] }],
    ttl: { ClientCredentials: 900 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: { defaultResource: () => 'urn:orders', getResourceServerInfo: () => resource },
    },
  });
  server.on('request', provider.callback());
}
process.stdout.write(`${url}\n`);
