import { spawn } from 'node:child_process';
import { randomUUID, verify } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { condaProgram } from '../support/conda.js';
import { freePort } from '../support/port.js';
import { httpRate } from './h2load.js';

/** Vault's transit engine, in dev mode. It signs with a software key in its own memory, and builds no JWT. */
export async function startVault(algorithm: string, signingInput: string) {
  const [address, root, directory] = [`127.0.0.1:${await freePort()}`, randomUUID(), tempDir()];
  const args = ['server', '-dev', '-dev-no-store-token', `-dev-listen-address=${address}`];
  const env = { HOME: directory, VAULT_DEV_ROOT_TOKEN_ID: root };
  const child = spawn(condaProgram('vault=2', 'vault'), args, { env, stdio: 'ignore' });
  onCleanup(() => child.kill('SIGKILL'));
  const call = async (method: string, path: string, body?: object, token: string = root): Promise<any> => {
    const init = { method, headers: { 'x-vault-token': token }, body: JSON.stringify(body) };
    const answer = await fetch(`http://${address}/v1/${path}`, init);
    if (!answer.ok) throw new Error(`Vault: ${await answer.text()}`);
    return answer.status === 204 ? undefined : answer.json();
  };
  while (!(await call('GET', 'auth/token/lookup-self').catch(() => false))) {
    if (child.exitCode !== null) throw new Error('Vault did not start');
    await sleep(100);
  }
  await call('POST', 'sys/mounts/transit', { type: 'transit' });
  await call('POST', 'transit/keys/bench', { type: algorithm === 'RS256' ? 'rsa-2048' : 'ecdsa-p256' });
  await call('PUT', 'sys/policies/acl/bench', {
    policy: 'path "transit/sign/bench" { capabilities = ["update"] }',
  });
  const token = (await call('POST', 'auth/token/create', { policies: ['bench'] })).auth.client_token;

  const request = { input: btoa(signingInput), marshaling_algorithm: 'jws', signature_algorithm: 'pkcs1v15' };
  const signature = (await call('POST', 'transit/sign/bench', request, token)).data.signature.split(':')[2];
  const key = (await call('GET', 'transit/keys/bench')).data.keys[1].public_key;
  if (
    !verify(
      'sha256',
      Buffer.from(signingInput),
      { key, dsaEncoding: 'ieee-p1363' },
      Buffer.from(signature, 'base64url'),
    )
  )
    throw new Error("Vault's signature does not verify");

  const url = `http://${address}/v1/transit/sign/bench`;
  const rate = (seconds: number) =>
    httpRate(
      { url, http1: true, headers: { 'x-vault-token': token }, body: JSON.stringify(request) },
      seconds,
    );
  return {
    rate,
    async auditedRate(seconds: number) {
      await call('PUT', 'sys/audit/file', { type: 'file', options: { file_path: join(directory, 'audit') } });
      const audited = await rate(seconds);
      await call('DELETE', 'sys/audit/file');
      return audited;
    },
  };
}
