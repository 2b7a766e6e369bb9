import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, test } from 'vitest';
import { KeyturnClient } from '../../../src/client/index.js';
import { openSoftHsmToken } from '../../../src/hsm/softhsm.js';
import { certificate } from '../../support/certificates.js';
import { onCleanup, saved, tempDir } from '../../support/cleanup.js';
import { keyturn, run } from '../../support/cli.js';
import { condaProgram } from '../../support/conda.js';
import { freePort } from '../../support/port.js';
import { Postgres } from '../../support/postgres.js';
import { Cluster, ISSUER, PATIENTLY } from './cluster.js';
import { PodRunner } from './pod.js';

const CHART = fileURLToPath(new URL('../../../deploy', import.meta.url));
const RESTRICTED = { 'pod-security.kubernetes.io/enforce': 'restricted' };
const MONITORING = '/apis/monitoring.coreos.com/v1/namespaces/auth';
const adminToken = `kt_${randomBytes(32).toString('hex')}`;

let cluster: Cluster;
let values: any;
let pod: any;
let replica: Awaited<ReturnType<PodRunner['start']>>;

function helm(args: string[], change = {}) {
  const file = saved(JSON.stringify({ ...values, ...change }));
  const env = { KUBECONFIG: cluster.kubeconfig, HOME: tempDir() };
  return run(condaProgram('kubernetes-helm', 'helm'), [...args, CHART, '--values', file], { env });
}

/** Asks what the kubelet would. */
async function probe(name: string) {
  const {
    [name]: { httpGet },
    ports,
  } = pod.spec.containers[0];
  const { containerPort } = ports.find(({ name }: any) => name === httpGet.port);
  return (await fetch(`http://127.0.0.1:${containerPort}${httpGet.path}`).catch(() => undefined))?.status;
}

async function admin(...args: string[]) {
  const env = { KEYTURN_URL: `https://127.0.0.1:${values.ports.http}`, KEYTURN_TOKEN: adminToken };
  const { code, stdout, stderr } = await keyturn([...args, '--ca-cert', cluster.ca.certFile, '--json'], {
    env,
  });
  if (code !== 0) throw new Error(stderr);
  return JSON.parse(stdout || '{}');
}

/** A client in a pod, whose projected token is its credential. */
async function clientOf(account: string, audiences = ['keyturn']) {
  const credentialFile = saved(await cluster.token('shop', account, { audiences }));
  const client = new KeyturnClient({
    address: `127.0.0.1:${values.ports.grpc}`,
    tls: { ca: cluster.ca.cert },
    credentialFile,
  });
  onCleanup(() => client.close());
  return client;
}

/** Stands in for one of the Prometheus operator's kinds. It checks no field. */
function defineKind(kind: string) {
  const [group, plural] = ['monitoring.coreos.com', `${kind.toLowerCase()}s`];
  const schema = { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } };
  const versions = [{ name: 'v1', served: true, storage: true, schema }];
  return cluster.ok('POST', '/apis/apiextensions.k8s.io/v1/customresourcedefinitions', {
    metadata: { name: `${plural}.${group}` },
    spec: { group, scope: 'Namespaced', names: { kind, plural }, versions },
  });
}

beforeAll(async () => {
  cluster = await Cluster.create();
  await cluster.start();
  for (const kind of ['ServiceMonitor', 'PrometheusRule']) await defineKind(kind);
  await cluster.namespace('auth', [], RESTRICTED);
  await cluster.namespace('shop', ['cart', 'stranger']);
  const { uri, env } = await openSoftHsmToken(tempDir(), 'prod');
  const { cert, key } = certificate('keyturn', cluster.ca, 'IP:127.0.0.1');
  const secrets = {
    keyturn: {
      'database-url': `${await (await Postgres.create()).newDatabase()}\n`,
      pin: readFileSync(uri.pinFile, 'utf8'),
      'admin-token': `${adminToken}\n`,
    },
    'keyturn-tls': { 'tls.crt': cert, 'tls.key': key },
  };
  for (const [name, stringData] of Object.entries(secrets))
    await cluster.ok('POST', '/api/v1/namespaces/auth/secrets', { metadata: { name }, stringData });
  values = {
    image: { repository: 'keyturn' },
    pkcs11: `pkcs11:token=prod?module-path=${uri.modulePath}`,
    secretName: 'keyturn',
    tls: { secretName: 'keyturn-tls' },
    workloads: { issuer: ISSUER },
    listenHost: '127.0.0.1',
    ports: {
      http: await freePort(),
      grpc: await freePort(),
      public: await freePort(),
      probe: await freePort(),
    },
    extraEnv: [{ name: 'SOFTHSM2_CONF', value: env.SOFTHSM2_CONF }],
    serviceMonitor: { enabled: true },
    alerts: { enabled: true },
  };
});

test.each([
  [{ image: {} }, 'set image.repository'],
  [{ secretName: '' }, 'set secretName'],
  [{ pkcs11: 'pkcs11:token=prod?module-path=/m.so&pin-value=1234' }, 'leave the PIN out'],
  [{ tls: {} }, 'set tls.secretName'],
  [{ tls: { allowPlaintext: 'false' } }, 'set tls.secretName'],
  [{ tls: { allowPlaintext: true, mutual: true } }, 'set tls.secretName'],
  [{ workloads: { issuer: ISSUER, audience: '' } }, 'set workloads.audience'],
])('the values %j are refused', async (change, message) => {
  expect((await helm(['template', 'keyturn'], change)).stderr).toContain(message);
});

test("the pod's own token goes to no other issuer's JWKS", async () => {
  const workloads = { issuer: 'https://ci.example', jwksUrl: 'https://ci.example/jwks' };
  const { stdout } = await helm(['template', 'keyturn'], { workloads });
  expect(stdout).toContain('--workload-jwks-url=https://ci.example/jwks');
  expect(stdout).not.toMatch(/serviceAccountToken:|jwks-token-file/);
});

test('the chart installs, and its pods are admitted under the restricted level', async () => {
  expect(await helm(['lint', '--strict'])).toMatchObject({ code: 0 });
  expect(await helm(['install', '--namespace', 'auth', 'keyturn'])).toMatchObject({ code: 0, stderr: '' });
  const controllers = cluster.startControllers('deployment,replicaset,disruption,root-ca-cert-publisher');
  const budget = () => cluster.ok('GET', '/apis/policy/v1/namespaces/auth/poddisruptionbudgets/keyturn');
  await expect.poll(budget, PATIENTLY).toMatchObject({ status: { expectedPods: 3, desiredHealthy: 2 } });
  await controllers.stop();
  [pod] = (await cluster.ok('GET', '/api/v1/namespaces/auth/pods')).items;
  for (const name of ['keyturn', 'keyturn-jwks']) {
    const { spec } = await cluster.ok('GET', `/api/v1/namespaces/auth/services/${name}`);
    expect(pod.metadata.labels).toMatchObject(spec.selector);
  }
  const laxer = { metadata: { name: 'laxer' }, spec: { ...pod.spec, securityContext: {} } };
  await expect(cluster.ok('POST', '/api/v1/namespaces/auth/pods', laxer)).rejects.toThrow(
    'violates PodSecurity',
  );
});

test("the pod's commands set the database up, and serve", async () => {
  const runner = new PodRunner(cluster, pod);
  const inits = [1, 2].map(async () => (await runner.start(pod.spec.initContainers[0])).exited);
  expect(await Promise.all(inits)).toEqual([0, 0]);
  replica = await runner.start(pod.spec.containers[0]);
  for (const name of ['startupProbe', 'livenessProbe', 'readinessProbe'])
    await expect.poll(() => probe(name), PATIENTLY).toBe(200);
  const { id } = await admin('keys', 'create', '--algorithm', 'ES256');
  await admin('keys', 'activate', id);
  expect(await admin('keys', 'get', id)).toMatchObject({ state: 'ACTIVE' });
});

test('a service account signs as its client, and only under the audience', async () => {
  const identity = ['--identity-issuer', ISSUER, '--identity-subject', 'system:serviceaccount:shop:cart'];
  const made = await admin(
    'clients',
    'create',
    'cart',
    '--scopes',
    'sign',
    '--subjects',
    'user-*',
    ...identity,
  );
  expect(made.token).toBeUndefined();
  const cart = await clientOf('cart');
  expect(await cart.sign({ sub: 'user-1' })).toHaveProperty('token');
  await expect(cart.sign({ sub: 'root' })).rejects.toMatchObject({ code: 'permission_denied' });
  await expect((await clientOf('cart', [ISSUER])).sign({ sub: 'user-1' })).rejects.toThrow('"aud"');
  await expect((await clientOf('stranger')).sign({ sub: 'user-1' })).rejects.toThrow('no client has');
});

test('the ServiceMonitor finds the metrics under the job that the alerts name, and every alert is there', async () => {
  const { spec } = await cluster.ok('GET', `${MONITORING}/servicemonitors/keyturn`);
  const service = await cluster.ok('GET', '/api/v1/namespaces/auth/services/keyturn');
  expect(service.metadata.labels).toMatchObject({ ...spec.selector.matchLabels, [spec.jobLabel]: 'keyturn' });
  const [{ port, path }] = spec.endpoints;
  const { targetPort } = service.spec.ports.find(({ name }: any) => name === port);
  const metrics = await fetch(`http://127.0.0.1:${values.ports[targetPort]}${path}`);
  expect(await metrics.text()).toContain('keyturn_ready 1');

  const { groups } = (await cluster.ok('GET', `${MONITORING}/prometheusrules/keyturn`)).spec;
  const names = readFileSync(`${CHART}/alerts.yml`, 'utf8').match(/(?<=- alert: )\w+/g);
  expect(groups.flatMap(({ rules }: any) => rules.map(({ alert }: any) => alert))).toEqual(names);
  expect(JSON.stringify(groups)).toContain('{{ $labels.instance }}');
});

test('a stopping pod turns unready, still signs, and ends cleanly', async () => {
  const cart = await clientOf('cart');
  replica.stop();
  await expect.poll(() => probe('readinessProbe')).toBe(503);
  expect(await cart.sign({ sub: 'user-1' })).toHaveProperty('token');
  expect(await replica.exited).toBe(0);
});
