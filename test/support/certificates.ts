import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from './cleanup.js';

export type Certificate = ReturnType<typeof certificate>;

/** Made by the openssl command. Without an issuer it is a CA. */
export function certificate(name: string, issuer?: { certFile: string; keyFile: string }, altNames?: string) {
  const directory = tempDir();
  const [certFile, keyFile] = [join(directory, 'cert.pem'), join(directory, 'key.pem')];
  const args = [
    ...'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' '),
    ...['-subj', `/CN=${name}`, '-out', certFile, '-keyout', keyFile],
    ...(issuer
      ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile, '-addext', 'basicConstraints=CA:false']
      : []),
    ...(altNames ? ['-addext', `subjectAltName=${altNames}`] : []),
  ];
  execFileSync('openssl', args, { stdio: 'pipe' });
  return { certFile, keyFile, cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') };
}
