import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { Wire, closed, connected, openSession, openSocket } from '../api/wire.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { TestServer, deploy, startServer } from '../support/server.js';
import { startTraffic } from '../support/traffic.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'test'));
const deployment = await deploy({ token: faults });

async function serve(...args: string[]) {
  const common = ['--probe-listen', '127.0.0.1:0', '--hsm-timeout', '60s'];
  const server = await startServer({ deployment, args: [...common, ...args] });
  await server.activeKey();
  return server;
}

const probe = async (server: TestServer, path: string) =>
  (await fetch(`http://${server.addresses.probe}${path}`)).status;

test('--probe-listen serves the probes and nothing else', async () => {
  const server = await serve();
  for (const path of ['/healthz', '/readyz', '/metrics']) expect(await probe(server, path)).toBe(200);
  for (const path of ['/.well-known/jwks.json', '/api/v1/whoami', '/console', '/openapi.json'])
    expect(await probe(server, path)).toBe(404);
  expect(await server.stop()).toBe(0);
});

test('for --shutdown-delay Keyturn is unready and still signs, and probes are answered through the drain', async () => {
  const server = await serve('--shutdown-delay', '5s');
  const signalled = performance.now();
  const exited = server.stop();
  await expect.poll(() => probe(server, '/readyz')).toBe(503);
  await server.verify((await server.sign()).token);

  const session = await connected(openSession(server.addresses.http));
  faults.pause('C_Sign');
  const slow = server.sign();
  await once(session, 'goaway');
  expect(performance.now() - signalled).toBeGreaterThan(4900);
  expect([await probe(server, '/healthz'), await probe(server, '/readyz')]).toEqual([200, 503]);
  faults.resume('C_Sign');
  expect(await slow).toHaveProperty('token');
  expect(await exited).toBe(0);
});

test('with --shutdown-delay the ports open only once a slow token has answered', async () => {
  faults.delay('C_Login', 4000);
  const server = await new TestServer(deployment, { args: ['--shutdown-delay', '0.1s'] }).listening;
  expect((await server.rest('GET', '/readyz')).status).toBe(200);
  faults.heal();
  await server.stop();
});

test('past --max-connection-age a connection is ended with notice, and no call is lost', async () => {
  const server = await serve('--max-connection-age', '0.5s');
  faults.pause('C_Sign');
  const wires = [new Wire(server, 'REST'), new Wire(server, 'gRPC on --grpc-listen')];
  const open = wires.map((wire) => wire.sign());
  for (const [code] of await Promise.all(wires.map(({ session }) => once(session, 'goaway'))))
    expect(code).toBe(0);
  faults.resume('C_Sign');
  for (const { code } of await Promise.all(open)) expect(code).toBe('ok');

  const socket = openSocket(server.addresses.http);
  const ask = async () => {
    socket.write('GET /healthz HTTP/1.1\r\nhost: keyturn\r\n\r\n');
    return String(await once(socket, 'data'));
  };
  await ask();
  await sleep(600);
  const ended = closed(socket);
  expect(await ask()).toMatch(/^HTTP\/1.1 200.*connection: close/is);
  await ended;

  const traffic = startTraffic({ ...server.addresses, credential: server.credential });
  await sleep(3000);
  const { signed, failures } = await traffic.stop();
  expect(failures).toEqual([]);
  expect(Math.min(...Object.values(signed))).toBeGreaterThan(0);
});
