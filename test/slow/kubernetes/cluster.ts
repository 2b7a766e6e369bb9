import { execFileSync, spawn } from 'node:child_process';
import { createPublicKey, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { request } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { certificate } from '../../support/certificates.js';
import { onCleanup, tempDir } from '../../support/cleanup.js';
import { condaProgram } from '../../support/conda.js';
import { freePort } from '../../support/port.js';

export const ISSUER = 'https://kubernetes.default.svc';
const START_MS = 600_000;
/** For `expect.poll`, where each try is a call to the API server. */
export const PATIENTLY = { timeout: 100_000, interval: 1000 };

/** Runs until it is stopped or the test file ends. */
function daemon(program: string, flags: Record<string, string | number | boolean>) {
  const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
  const child = spawn(program, args, { env: {}, stdio: ['ignore', 'ignore', 'pipe'] });
  let log = '';
  child.stderr.setEncoding('utf8').on('data', (more) => (log = (log + more).slice(-4000)));
  const exited = once(child, 'close');
  const stop = async () => void (child.kill('SIGKILL'), await exited);
  onCleanup(stop);
  return { stop, failure: () => (child.exitCode === null ? undefined : `${program} ended:\n${log}`) };
}

/** A real etcd and kube-apiserver, both on loopback alone. It has no node, so no pod ever runs. */
export class Cluster {
  readonly directory = tempDir();
  readonly ca = certificate('cluster CA');
  /** The service-account key, in PKCS#1 as kubeadm makes it. */
  readonly keyFile = join(this.directory, 'sa.key');
  readonly publicKeyFile = join(this.directory, 'sa.pub');
  readonly kubeconfig = join(this.directory, 'kubeconfig');
  url = '';
  private readonly adminToken = randomUUID();
  private flags = {};
  private apiServer: ReturnType<typeof daemon> | undefined;

  static async create() {
    const cluster = new Cluster();
    await cluster.prepare();
    return cluster;
  }

  private async prepare() {
    const { directory, ca, keyFile, publicKeyFile } = this;
    const [port, clientPort, peerPort] = [await freePort(), await freePort(), await freePort()];
    const [etcd, peer] = [clientPort, peerPort].map((each) => `http://127.0.0.1:${each}`);
    daemon(condaProgram('etcd', 'etcd'), {
      'data-dir': join(directory, 'etcd'),
      'listen-client-urls': etcd,
      'advertise-client-urls': etcd,
      'listen-peer-urls': peer,
      'initial-advertise-peer-urls': peer,
      'initial-cluster': `default=${peer}`,
      'unsafe-no-fsync': true,
    });
    execFileSync('openssl', ['genrsa', '-traditional', '-out', keyFile, '2048']);
    writeFileSync(
      publicKeyFile,
      createPublicKey(readFileSync(keyFile)).export({ type: 'spki', format: 'pem' }),
    );
    writeFileSync(join(directory, 'users.csv'), `${this.adminToken},admin,admin,system:masters\n`);
    const serving = certificate('kube-apiserver', ca, 'IP:127.0.0.1');
    this.url = `https://127.0.0.1:${port}`;
    this.flags = {
      'etcd-servers': etcd,
      'bind-address': '127.0.0.1',
      'advertise-address': '127.0.0.1',
      // The usual one refuses a loopback address.
      'endpoint-reconciler-type': 'none',
      'secure-port': port,
      'tls-cert-file': serving.certFile,
      'tls-private-key-file': serving.keyFile,
      'token-auth-file': join(directory, 'users.csv'),
      'authorization-mode': 'RBAC',
      'service-cluster-ip-range': '192.0.2.0/24',
      'service-account-issuer': ISSUER,
    };
    const config = {
      apiVersion: 'v1',
      kind: 'Config',
      clusters: [{ name: 'test', cluster: { server: this.url, 'certificate-authority': ca.certFile } }],
      users: [{ name: 'test', user: { token: this.adminToken } }],
      contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
      'current-context': 'test',
    };
    writeFileSync(this.kubeconfig, JSON.stringify(config), { mode: 0o600 });
  }

  /** Starts the API server, or starts it anew. It signs through Keyturn's socket, or else with its own key. */
  async start(signerSocket?: string) {
    await this.apiServer?.stop();
    const signer = signerSocket
      ? { 'service-account-signing-endpoint': signerSocket }
      : { 'service-account-signing-key-file': this.keyFile, 'service-account-key-file': this.publicKeyFile };
    const program = condaProgram('kubernetes-server', 'kube-apiserver');
    const apiServer = (this.apiServer = daemon(program, { ...this.flags, ...signer }));
    for (const deadline = Date.now() + START_MS; Date.now() < deadline; await sleep(500)) {
      if (apiServer.failure()) throw new Error(apiServer.failure());
      if ((await this.call('GET', '/readyz').catch(() => undefined))?.status === 200) return;
    }
    throw new Error('kube-apiserver did not become ready');
  }

  /** The controller manager, which signs the tokens in Secrets with the cluster's own key whoever signs the rest. */
  startControllers(controllers: string) {
    return daemon(condaProgram('kubernetes-server', 'kube-controller-manager'), {
      kubeconfig: this.kubeconfig,
      controllers,
      'secure-port': 0,
      'root-ca-file': this.ca.certFile,
      'leader-elect': false,
      'service-account-private-key-file': this.keyFile,
    });
  }

  async call(method: string, path: string, body?: object, token: string = this.adminToken) {
    const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
    const sent = request(this.url + path, { method, headers, ca: this.ca.cert, agent: false });
    const [response] = (await once(sent.end(body && JSON.stringify(body)), 'response')) as [IncomingMessage];
    const answer = await text(response);
    return { status: response.statusCode!, body: answer.startsWith('{') ? JSON.parse(answer) : answer };
  }

  async ok(...call: Parameters<Cluster['call']>) {
    const { status, body } = await this.call(...call);
    if (status >= 300) throw new Error(`${call[0]} ${call[1]} answered ${status}: ${body.message ?? body}`);
    return body;
  }

  /** Makes a namespace and service accounts in it. */
  async namespace(name: string, accounts: string[], labels = {}) {
    await this.ok('POST', '/api/v1/namespaces', { metadata: { name, labels } });
    for (const account of accounts)
      await this.ok('POST', `/api/v1/namespaces/${name}/serviceaccounts`, { metadata: { name: account } });
  }

  /** A service account's token, as a kubelet asks for it. */
  async token(namespace: string, account: string, spec: object = {}): Promise<string> {
    const path = `/api/v1/namespaces/${namespace}/serviceaccounts/${account}/token`;
    return (await this.ok('POST', path, { spec })).status.token;
  }

  /** Whom the API server takes a token for, if anybody. */
  async review(token: string): Promise<string | undefined> {
    const { status } = await this.ok('POST', '/apis/authentication.k8s.io/v1/tokenreviews', {
      spec: { token },
    });
    return status.authenticated ? status.user.username : undefined;
  }
}
