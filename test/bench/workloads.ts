import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { SignJWT, exportJWK, generateKeyPair } from 'jose';
import { onCleanup } from '../support/cleanup.js';
import type { Settings } from './main.js';
import { figure, inTurns, printTable } from './report.js';
import { GRPC_SIGN, Subject } from './subject.js';

/** A platform's JWKS on loopback, and a JWT of it as large as a pod's. */
async function platform() {
  const { publicKey, privateKey } = await generateKeyPair('RS256');
  const jwks = JSON.stringify({ keys: [await exportJWK(publicKey)] });
  const site = createServer((_request, response) => response.end(jwks));
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => site.close().closeAllConnections());
  const issuer = `http://127.0.0.1:${(site.address() as AddressInfo).port}`;
  const jwt = await new SignJWT({ iss: issuer, aud: 'keyturn', sub: 'bench', pod: 'x'.repeat(400) })
    .setProtectedHeader({ alg: 'RS256' })
    .setExpirationTime('1h')
    .sign(privateKey);
  return { issuer, jwt };
}

export async function workloads({ rounds, seconds }: Settings) {
  const { issuer, jwt } = await platform();
  const args = ['--workload-issuer', issuer, '--workload-audience', 'keyturn', '--workload-jwks-url', issuer];
  const usual = await Subject.start('ES256', undefined, args);
  await usual.server.admin('PATCH', 'clients/bench', { identity: { issuer, subject: 'bench' } });
  const rateOf = (subject: Subject) => async () => (await subject.rate(GRPC_SIGN, seconds)).signed;
  const { credential, workload } = await inTurns(rounds, {
    credential: rateOf(usual),
    workload: rateOf(usual.calledWith(jwt)),
  });
  printTable('ES256 Signs a second over gRPC, by what the caller shows', [
    ['Credential', "Workload's JWT", 'Ratio'],
    [figure(credential), figure(workload), figure(workload / credential, 2)],
  ]);
}
