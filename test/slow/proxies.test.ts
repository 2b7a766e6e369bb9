import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificates.js';
import { tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { freePort } from '../support/port.js';
import { Postgres, query } from '../support/postgres.js';
import { TestServer, deploy, startServer } from '../support/server.js';
import { startTraffic } from '../support/traffic.js';

// The files of deploy/proxies, with nothing changed but their addresses and paths.

const ca = certificate('ca');
const own = certificate('keyturn', ca, 'DNS:keyturn.internal,DNS:localhost,IP:127.0.0.1');
const directory = tempDir();
writeFileSync(join(directory, 'ca.pem'), ca.cert);
writeFileSync(join(directory, 'proxy.pem'), own.cert + own.key);

const deployment = await deploy({ database: (await Postgres.create()).url() });
const first = await startServer({ deployment });
await first.activeKey();
await first.admin('POST', 'key-sets', { name: 'recorded', record_jwts: true });
await first.activeKey({ key_set: 'recorded' });
await first.stop();

type Ports = Record<443 | 8480 | 8481 | 8483, number>;
const newPorts = async (): Promise<Ports> => ({
  443: await freePort(),
  8480: await freePort(),
  8481: await freePort(),
  8483: await freePort(),
});

function onLoopback(file: string, front: Ports, replicas: Ports[]) {
  const lines = readFileSync(new URL(`../../deploy/proxies/${file}`, import.meta.url), 'utf8').split('\n');
  const changed = lines.map((line) => {
    const ports = replicas[Number(/keyturn-(\d)\.internal/.exec(line)?.[1]) - 1] ?? front;
    return line
      .replace(/keyturn-\d\.internal|(?<=bind )(?=:)/, '127.0.0.1')
      .replace(/(?<=listen )(?=\d)/, '127.0.0.1:')
      .replace(/\b(443|848\d)\b/g, (port) => ports[port])
      .replace('/etc/keyturn', directory);
  });
  writeFileSync(join(directory, file), changed.join('\n'));
  return join(directory, file);
}

const haproxy = (file: string) => spawn('/usr/sbin/haproxy', ['-db', '-f', file]);

function nginx(file: string) {
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((use) => `${use}_temp_path ${use};`);
  const settings = `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http { access_log off; ${paths.join(' ')} include ${file}; }`;
  writeFileSync(join(directory, 'main.conf'), settings);
  return spawn('/usr/sbin/nginx', ['-p', directory, '-c', 'main.conf', '-e', 'stderr']);
}

const probe = (ports: Ports, path: string) => fetch(`http://127.0.0.1:${ports[8483]}${path}`);

async function signedBy(ports: Ports) {
  return Number(
    /^keyturn_signatures_total\S+ (\d+)/m.exec(await (await probe(ports, '/metrics')).text())![1],
  );
}

async function startReplica(ports: Ports, extra: string[]) {
  const args = [
    ...['--listen', `127.0.0.1:${ports[8480]}`, '--grpc-listen', `127.0.0.1:${ports[8481]}`],
    ...['--probe-listen', `127.0.0.1:${ports[8483]}`, '--shutdown-delay', '5s', '--hsm-sessions', '2'],
    ...['--tls-cert', own.certFile, '--tls-key', own.keyFile, ...extra],
  ];
  const server = await new TestServer(deployment, { args }).listening;
  onTestFinished(async () => void (await server.stop('SIGKILL')));
  await expect.poll(async () => (await probe(ports, '/readyz')).status).toBe(200);
  return server;
}

async function startProxy(start: typeof nginx, file: string, front: Ports, ports: Ports[]) {
  const proxy = start(onLoopback(file, front, ports));
  let said = '';
  proxy.stderr.on('data', (text) => (said += text));
  onTestFinished(() => void proxy.kill('SIGKILL'));
  const accepts = async () => {
    const socket = connect(front[443], '127.0.0.1');
    await once(socket, 'connect').catch(() => Promise.reject(new Error(said)));
    return socket.destroy();
  };
  await expect.poll(accepts).toBeTruthy();
  return () => said;
}

test.each([
  ['haproxy-http.cfg', haproxy, 443, []],
  ['haproxy-tcp.cfg', haproxy, 8481, ['--max-connection-age', '2s']],
  ['nginx.conf', nginx, 443, []],
] as const)('behind %s a restart of both replicas loses no call', async (file, start, grpcPort, extra) => {
  const [front, ports] = [await newPorts(), [await newPorts(), await newPorts()]];
  const replicas = await Promise.all(ports.map((each) => startReplica(each, [...extra])));
  const said = await startProxy(start, file, front, ports);

  const addresses = { http: `127.0.0.1:${front[443]}`, grpc: `127.0.0.1:${front[grpcPort]}` };
  const traffic = startTraffic({ ...addresses, credential: deployment.credential, ca: ca.cert });
  for (const each of ports) await expect.poll(() => signedBy(each)).toBeGreaterThan(100);
  for (const [index, each] of ports.entries()) {
    expect(await replicas[index].stop()).toBe(0);
    await startReplica(each, [...extra]);
    await expect.poll(() => signedBy(each), { message: 'the new replica gets load' }).toBeGreaterThan(100);
  }
  const { signed, failures } = await traffic.stop();
  console.log(file, signed);
  expect(failures, said()).toEqual([]);
  expect(Math.min(...Object.values(signed))).toBeGreaterThan(100);
});

test.each([
  ['haproxy-http.cfg', haproxy],
  ['nginx.conf', nginx],
] as const)('behind %s a set that cannot sign stops neither the others nor the JWKS', async (file, start) => {
  const [front, ports] = [await newPorts(), [await newPorts(), await newPorts()]];
  await Promise.all(ports.map((each) => startReplica(each, [])));
  await startProxy(start, file, front, ports);
  await query(deployment.database, 'alter table jwts rename to away');
  onTestFinished(async () => void (await query(deployment.database, 'alter table away rename to jwts')));
  const status = async (path: string, ...args: string[]) => {
    const flags = ['-so', '/dev/null', '-w', '%{http_code}', '--cacert', ca.certFile, '-H', '@-', ...args];
    const input = `authorization: Bearer ${deployment.credential}`;
    return (await run('curl', [...flags, `https://127.0.0.1:${front[443]}${path}`], { input })).stdout;
  };
  const sign = (key_set: string) => status('/api/v1/sign', '--json', JSON.stringify({ key_set, claims: {} }));
  for (let round = 0; round < 3; round++) {
    expect([await sign('recorded'), await sign('recorded')]).toEqual(['503', '503']);
    expect([await status('/.well-known/jwks.json'), await sign('default')]).toEqual(['200', '200']);
  }
});
