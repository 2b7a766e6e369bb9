import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { saved, tempDir } from '../support/cleanup.js';
import type { TestServer } from '../support/server.js';

export const KEYS = '/api/v1/admin/signing-keys';

/** Returns what it prints, and throws if it fails. */
export function openssl(words: string, ...args: string[]) {
  return execFileSync('openssl', [...words.split(' '), ...args], { encoding: 'utf8', stdio: 'pipe' });
}

const NEW_KEY = '-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes';

/** A CA that is run with the openssl command. */
export class Authority {
  readonly pem: string;
  private readonly directory = tempDir();
  private readonly at = (name: string) => join(this.directory, name);

  constructor(name: string, parent?: Authority, ...dates: string[]) {
    const request = openssl(
      `req -new ${NEW_KEY} ${parent ? '-batch' : '-x509'} -subj /CN=${name} -keyout`,
      this.at('key'),
    );
    this.pem = parent ? parent.issue(request, '-extensions', 'authority', ...dates) : request;
    writeFileSync(this.at('cert'), this.pem);
    writeFileSync(this.at('index'), '');
    const config = `[ca]\ndefault_ca=own\n[own]\ndatabase=${this.at('index')}\nnew_certs_dir=${this.directory}
      rand_serial=yes\nunique_subject=no\ndefault_md=sha256\ndefault_days=10\npolicy=any
      [any]\ncommonName=supplied\n[authority]\nbasicConstraints=CA:true\n`;
    writeFileSync(this.at('config'), config);
  }

  /** Checks the request's signature first. */
  issue(csr: string, ...more: string[]) {
    const files = ['-config', this.at('config'), '-cert', this.at('cert'), '-keyfile', this.at('key')];
    openssl('ca -batch -notext', ...files, '-in', saved(csr), '-out', this.at('issued'), ...more);
    return readFileSync(this.at('issued'), 'utf8');
  }

  async certify(server: TestServer, { id }: { id: string }, ...more: string[]) {
    const { csr_pem } = await server.admin('POST', `signing-keys/${id}/csr`, { subject: 'CN=signer' });
    return this.issue(csr_pem, ...more);
  }
}

export function attach(server: TestServer, { id }: { id: string }, certificate_pem: string) {
  return server.rest('POST', `${KEYS}/${id}/certificate`, { certificate_pem });
}
