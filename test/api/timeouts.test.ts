import { constants } from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { PROTOCOLS, clientOf } from './clients.js';
import { startSlowServer } from './slow-server.js';
import {
  ALL_WIRES,
  PREFACE,
  Wire,
  answerOf,
  closed,
  connected,
  envelope,
  exchange,
  openSession,
  openSocket,
} from './wire.js';

const LISTENERS = ['http', 'grpc', 'public'] as const;

let { server, faults } = {} as Awaited<ReturnType<typeof startSlowServer>>;
beforeAll(async () => {
  const timeouts = ['--request-timeout', '2s', '--idle-timeout', '2s'];
  ({ server, faults } = await startSlowServer([...timeouts, '--public-listen', '127.0.0.1:0']));
});

// Each of these would wait for ever without its time-out.
describe.concurrent('what is slow or idle is closed', () => {
  test.for(LISTENERS)(
    'a connection to %s that says nothing, too little or noise',
    async (listener, { expect }) => {
      const noise = fc.sample(fc.uint8Array({ maxLength: 200, size: 'max' }), { seed: 9, numRuns: 30 });
      const afterPreface = noise.map((bytes) => Buffer.concat([Buffer.from(PREFACE), bytes]));
      const openings = ['', 'PR', PREFACE, 'GET /healthz HTTP/1.1\r\nHo', ...noise, ...afterPreface];
      const answers = await Promise.all(
        openings.map((text) => exchange(server.addresses[listener], Buffer.from(text))),
      );
      expect(answers.join()).not.toMatch(/HTTP\/1.1 [^4]/);
    },
  );

  test.for(LISTENERS)(
    'an answer of %s that is not read, on a busy connection',
    // A machine that stalls for the idle time-out loses the whole connection.
    { retry: 2, timeout: 30_000 },
    async (listener, { expect }) => {
      const session = openSession(server.addresses[listener], { settings: { initialWindowSize: 0 } });
      await connected(session);
      const grpc = { ':method': 'POST', 'content-type': 'application/grpc' };
      const stream =
        listener === 'grpc'
          ? session
              .request({ ...grpc, ':path': '/keyturn.v1.SigningKeyService/GetJwks' })
              .end(envelope(Buffer.of()))
          : session.request({ ':path': '/.well-known/jwks.json' });
      const traffic = setInterval(() => {
        if (session.closed || session.destroyed) return;
        session
          .request({ ':method': 'HEAD', ':path': '/healthz' })
          .on('error', () => undefined)
          .resume();
      }, 300);
      await closed(stream.on('error', () => undefined).resume());
      clearInterval(traffic);
      expect([stream.rstCode, session.destroyed]).toEqual([constants.NGHTTP2_CANCEL, false]);
    },
  );

  test.for(LISTENERS)('a peer of %s that never closes its own side', async (listener, { expect }) => {
    const socket = openSocket(server.addresses[listener], { allowHalfOpen: true });
    socket.resume().write(PREFACE);
    await new Promise((resolve) => socket.once('end', resolve));
    // Only a write can tell that the server has let go.
    await expect.poll(() => (socket.write('x'), socket.destroyed)).toBe(true);
  });

  test('an HTTP/1.1 connection after its answer', async ({ expect }) => {
    const answer = await exchange(server.addresses.http, 'GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n');
    expect(answer).toMatch(/^HTTP\/1.1 200 [^]*keep-alive/i);
  });

  test('an HTTP/1.1 body that drips', async ({ expect }) => {
    const socket = openSocket(server.addresses.http);
    const headers = `Host: a\r\nAuthorization: Bearer ${server.credential}\r\nContent-Length: 99999`;
    socket.write(`POST /api/v1/sign HTTP/1.1\r\n${headers}\r\n\r\n`);
    const drip = setInterval(() => socket.write(' '), 100);
    await closed(socket.resume());
    clearInterval(drip);
    await expect.poll(() => server.events('jwt.refused').map(({ code }) => code)).toContain('canceled');
  });

  test.for(ALL_WIRES)('%s: a body that drips, and then the idle connection', async (name, { expect }) => {
    const wire = new Wire(server, name);
    const [stream, over] = [wire.open(), closed(wire.session)];
    stream.write(envelope(Buffer.of(), 0, 99_999));
    const drip = setInterval(() => stream.writable && stream.write(' '), 100);
    const { code, reset } = await answerOf(stream);
    clearInterval(drip);
    if (name === 'gRPC on --grpc-listen') expect(code).toBe('deadline_exceeded');
    else expect(reset).toBe(constants.NGHTTP2_CANCEL);
    await over;
  });

  test('a health check that never ends its request', async ({ expect }) => {
    const headers = {
      ':method': 'POST',
      ':path': '/grpc.health.v1.Health/Check',
      'content-type': 'application/grpc',
    };
    expect((await answerOf(openSession(server.addresses.grpc).request(headers))).code).toBe('unavailable');
  });
});

test('a caller that waits for the token is not idle', async () => {
  faults.pause('C_Sign');
  const calls = PROTOCOLS.map((name) =>
    clientOf(server, name)(SigningKeyService.method.sign, { claims: {} }),
  );
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  // The time-out itself is what must pass.
  await sleep(2500);
  faults.resume('C_Sign');
  expect((await Promise.all(calls)).map(({ code }) => code)).toEqual(PROTOCOLS.map(() => 'ok'));
  expect(server.stderr).toBe('');
});
