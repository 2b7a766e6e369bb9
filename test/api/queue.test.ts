import { constants } from 'node:http2';
import { afterEach, beforeAll, expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { PROTOCOLS, clientOf, newCredential } from './clients.js';
import { startSlowServer } from './slow-server.js';
import { ALL_WIRES, Wire, answerOf, closed, openSocket } from './wire.js';

const { sign, signBatch } = SigningKeyService.method;
const QUEUE = 200;
const REQUEST = { claims: {} };

let { server, faults } = {} as Awaited<ReturnType<typeof startSlowServer>>;
let call: ReturnType<typeof clientOf>;
let modest: string;

beforeAll(async () => {
  ({ server, faults } = await startSlowServer(['--max-queue', String(QUEUE)]));
  call = clientOf(server, 'grpc-js on --grpc-listen');
  modest = await newCredential(server, 'modest');
});
afterEach(() => faults.heal());

const depth = async () => (await server.admin('GET', 'status')).hsm.queue_depth;

/** Stops the token with its session full, so that every later signature stays in the queue. */
async function blockToken() {
  faults.pause('C_Sign');
  const blockers = [];
  do blockers.push(call(sign, REQUEST));
  while ((await call(SigningKeyService.method.getJwks), (await depth()) === 0));
  await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
  return blockers;
}

test('single signatures overtake a large batch, even of the same client', async () => {
  const blockers = await blockToken();
  const waiting = await depth();
  const before = faults.count('C_Sign');
  const batch = call(signBatch, { requests: Array(1000).fill(REQUEST) });
  await expect.poll(depth).toBe(waiting + 64);
  const singles = [call(sign, REQUEST), call(sign, REQUEST, modest)];
  await expect.poll(depth).toBe(waiting + 66);

  faults.delay('C_Sign', 20);
  faults.resume('C_Sign');
  const outcomes = await Promise.all([...blockers, ...singles]);
  expect(faults.count('C_Sign') - before).toBeLessThan(500);
  faults.heal();
  expect(outcomes.map(({ code }) => code)).toEqual(outcomes.map(() => 'ok'));
  expect((await batch).body.results.filter(({ token }: any) => token)).toHaveLength(1000);
});

test('a full queue refuses the greedy client, with Retry-After, and serves another first', async () => {
  const finished: string[] = [];
  const noted = (name: string) => (outcome: { code: string }) =>
    void finished.push(`${name} ${outcome.code}`);
  const blockers = await blockToken();
  const greedy = Array.from({ length: QUEUE + 10 }, () => call(sign, REQUEST).then(noted('greedy')));
  await expect.poll(() => finished.length).toBeGreaterThanOrEqual(11);
  expect(await depth()).toBe(QUEUE);

  for (const protocol of PROTOCOLS) {
    const refused = await clientOf(server, protocol)(sign, REQUEST);
    expect(refused, protocol).toMatchObject({ code: 'resource_exhausted', headers: { 'retry-after': '1' } });
  }
  const refusals = finished.length;
  const other = call(sign, REQUEST, modest).then(noted('modest'));
  await expect.poll(() => finished.length).toBe(refusals + 1);
  expect(new Set(finished.splice(0))).toEqual(new Set(['greedy resource_exhausted']));

  faults.delay('C_Sign', 2);
  faults.resume('C_Sign');
  await Promise.all([other, ...greedy, ...blockers]);
  expect(finished.length).toBeGreaterThan(QUEUE - 10);
  expect(finished.slice(0, 32)).toContain('modest ok');
});

test('work whose caller has gone never reaches the token', async () => {
  const before = faults.count('C_Sign');
  const blockers = await blockToken();
  const waiting = await depth();
  const wires = ALL_WIRES.map((name) => new Wire(server, name));
  const streams = wires.map((wire) => wire.open().end(wire.frame()));
  const socket = openSocket(server.addresses.http);
  const headers = `Host: a\r\nAuthorization: Bearer ${server.credential}\r\nContent-Length: 13`;
  socket.write(`POST /api/v1/sign HTTP/1.1\r\n${headers}\r\n\r\n{"claims":{}}`);
  await expect.poll(depth).toBe(waiting + streams.length + 1);

  await closed(socket.end().resume());
  for (const stream of streams) stream.close(constants.NGHTTP2_CANCEL);
  // An answer on the same connection shows that the reset has been read.
  await Promise.all(wires.map((wire) => wire.sign(undefined, { authorization: undefined })));
  const timed = wires
    .slice(0, -1)
    .map((wire) => wire.sign(undefined, { 'grpc-timeout': '300m', 'connect-timeout-ms': '300' }));
  for (const { code } of await Promise.all(timed)) expect(code).toBe('deadline_exceeded');

  faults.resume('C_Sign');
  await Promise.all(blockers);
  await expect.poll(depth).toBe(0);
  await server.sign();
  expect(faults.count('C_Sign') - before).toBe(blockers.length + 1);
});

test('SIGTERM lets the calls under way finish on every protocol, closes the token and exits 0', async () => {
  const blockers = await blockToken();
  const waiting = await depth();
  const unsent = ALL_WIRES.map((name) => new Wire(server, name)).map((wire) => ({
    wire,
    stream: wire.open(),
  }));
  await Promise.all(unsent.map(({ wire }) => wire.sign(undefined, { authorization: undefined })));
  const calls = PROTOCOLS.map((name) => clientOf(server, name)(sign, REQUEST));
  await expect.poll(depth).toBe(waiting + calls.length);
  openSocket(server.addresses.http);
  const finalized = faults.count('C_Finalize');

  const exited = server.stop();
  await expect
    .poll(() =>
      fetch(`${server.url}/healthz`).then(
        () => 'open',
        () => 'shut',
      ),
    )
    .toBe('shut');
  const late = unsent.map(({ wire, stream }) => answerOf(stream.end(wire.frame())));
  faults.resume('C_Sign');
  const outcomes = await Promise.all([...blockers, ...calls, ...late]);
  expect(outcomes.map(({ code }) => code)).toEqual(outcomes.map(() => 'ok'));
  expect([await exited, server.stderr, faults.count('C_Finalize')]).toEqual([0, '', finalized + 1]);
});
