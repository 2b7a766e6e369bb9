import { constants } from 'node:http2';
import { beforeAll, expect, test } from 'vitest';
import { deploy, startServer, type Deployment } from '../support/server.js';
import { FLOODS, sendFlood } from './floods.js';
import { Wire, answerOf, closed, exchange } from './wire.js';

let deployment: Deployment;
beforeAll(async () => {
  deployment = await deploy();
  const first = await startServer({ deployment });
  await first.activeKey();
  await first.stop();
});

/** Without a budget, most of these floods would overflow this heap. The benchmark measures the whole process. */
const start = () =>
  startServer({
    deployment,
    nodeArgs: ['--max-old-space-size=220'],
    args: ['--public-listen', '127.0.0.1:0', '--request-timeout', '2m', '--idle-timeout', '2m'],
  });

test.each(Object.entries(FLOODS).filter(([, { connections }]) => connections < 1000))(
  'signing and the JWKS outlast a flood of %s',
  async (_, flood) => {
    const server = await start();
    const client = new Wire(server, 'gRPC on --listen');
    await client.sign();
    const end = await sendFlood(server.addresses[flood.listener], {
      ...flood,
      connections: Math.min(flood.connections, 300),
    });
    await expect.poll(() => server.events('strangers.counted').some(({ shed }) => shed > 0)).toBe(true);
    const { token } = await client.sign();
    await server.verify(token);
    expect((await fetch(`http://${server.addresses.public}/.well-known/jwks.json`)).status).toBe(200);
    end();
    expect([await server.stop(), server.stderr]).toEqual([0, '']);
  },
);

test("strangers behind a proxy lose their own streams, and not the proxy's connection", async () => {
  const server = await start();
  const proxy = new Wire(server, 'gRPC on --grpc-listen', { maxSessionMemory: 200 });
  await proxy.sign();
  const open = proxy.open();
  const headers = { ':path': '/keyturn.v1.SigningKeyService/GetJwks', pad: 'x'.repeat(60_000) };
  const streams = Array.from({ length: 1000 }, () => proxy.open({ ...headers, authorization: undefined }));
  await closed(streams[0]!.resume());
  expect(streams[0]!.rstCode).toBe(constants.NGHTTP2_ENHANCE_YOUR_CALM);
  expect((await answerOf(open.end(proxy.frame()))).code).toBe('ok');
  await server.stop('SIGKILL');
});

test('a client that starts with many calls at once is served in a flood', async () => {
  const server = await start();
  const end = await sendFlood(server.addresses.http, FLOODS['requests that never end, on --listen']);
  await expect.poll(() => server.events('strangers.counted')).not.toEqual([]);
  const wire = new Wire(server, 'gRPC on --listen');
  const answers = await Promise.all(Array.from({ length: 90 }, () => wire.sign()));
  expect(answers.map(({ code }) => code)).toEqual(Array(90).fill('ok'));
  end();
  await server.stop('SIGKILL');
});

test('pipelined calls with bodies of unknown length are all served', async () => {
  const server = await start();
  const post = (more = '') =>
    `POST /api/v1/sign HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${server.credential}\r\n${more}` +
    'Transfer-Encoding: chunked\r\n\r\nd\r\n{"claims":{}}\r\n0\r\n\r\n';
  const answers = await exchange(server.addresses.http, post().repeat(49) + post('Connection: close\r\n'));
  expect(answers.match(/HTTP\/1.1 200/g)).toHaveLength(50);
  await server.stop();
});
