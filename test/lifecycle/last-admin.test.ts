import { expect, test } from 'vitest';
import { CREDENTIALS_ONLY, checkAdminRemains } from '../../src/core/callers/last-admin.js';
import { client } from '../store/support.js';
import { startServer } from '../support/server.js';

test('an admin known only by a certificate is no heir while certificates are not taken', async () => {
  const server = await startServer();
  await server.admin('POST', 'clients', { name: 'ops', scopes: ['admin'], certificate_name: 'ops.example' });
  const refused = /is the last admin that can call.*ops.* give it a credential/;
  await expect(server.admin('DELETE', 'clients/admin')).rejects.toThrow(refused);
  await expect(server.admin('PATCH', 'clients/admin', { scopes: ['read'] })).rejects.toThrow(refused);
  await server.admin('POST', 'clients/ops/replace-credential');
  await server.admin('DELETE', 'clients/admin');
});

test('and is one where they are', async () => {
  const admin = client('admin', { scopes: ['admin'] });
  const ops = client('ops', { scopes: ['admin'], credentialHash: null, certificateName: 'ops.example' });
  const ways = { ...CREDENTIALS_ONLY, certificates: true };
  const deleted = checkAdminRemains(admin, undefined, ways, { now: 1, clients: async () => [admin, ops] });
  await expect(deleted).resolves.toBeUndefined();
});
