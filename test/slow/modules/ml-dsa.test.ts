import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { PARAMETER_SETS } from '../../../src/core/keys/algorithms.js';
import { publicKeyPem } from '../../../src/hsm/key-objects.js';
import { openSoftHsmToken } from '../../../src/hsm/softhsm.js';
import { openssl } from '../../certificates/support.js';
import { saved, tempDir } from '../../support/cleanup.js';
import { FaultModule } from '../../support/fault-module.js';
import { deploy, startServer } from '../../support/server.js';

const token = new FaultModule(await openSoftHsmToken(tempDir(), 'test'));
token.set({ mlDsa: true });
const server = await startServer({ deployment: await deploy({ token }) });

test.each(Object.keys(PARAMETER_SETS))(
  'OpenSSL verifies an %s JWT under the key in the JWKS',
  async (algorithm) => {
    const { kid } = await server.activeKey({ algorithm });
    const jwk = (await server.jwks()).keys.find((key: any) => key.kid === kid);
    const [header, payload, signature] = (await server.sign()).token.split('.');
    const files = [
      '-inkey',
      saved(publicKeyPem(jwk)),
      '-sigfile',
      saved(Buffer.from(signature, 'base64url')),
    ];
    const verify = (input: string) =>
      execFileSync('openssl', ['pkeyutl', '-verify', '-pubin', '-rawin', ...files, '-in', saved(input)], {
        stdio: 'pipe',
      });
    expect(String(verify(`${header}.${payload}`))).toContain('Verified Successfully');
    expect(() => verify(`${header}.${payload}x`)).toThrow();
  },
);

test.each(Object.keys(PARAMETER_SETS))(
  'OpenSSL verifies an %s certificate and request',
  async (algorithm) => {
    await server.admin('PATCH', 'key-sets/default', { certificate_subject: 'CN=signer' });
    const { id, certificate_pem } = await server.admin('POST', 'signing-keys', { algorithm });
    const { csr_pem } = await server.admin('POST', `signing-keys/${id}/csr`, {});
    const file = saved(certificate_pem);
    expect(openssl('verify -check_ss_sig -CAfile', file, file)).toContain('OK');
    expect(openssl('req -verify -noout -subject -in', saved(csr_pem))).toContain('signer');
  },
);
