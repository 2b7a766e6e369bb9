// The shapes that a gRPC response may take, from a peer that gives each on demand.
import { once } from 'node:events';
import { constants, createServer, type OutgoingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import type { AddressInfo } from 'node:net';
import { create, toBinary } from '@bufbuild/protobuf';
import { describe, expect, onTestFinished, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { SignBatchResponseSchema } from '../../src/gen/keyturn/v1/signing_key_pb.js';

const GRPC = { ':status': 200, 'content-type': 'application/grpc' };

async function peerThat(answer: (stream: ServerHttp2Stream) => void) {
  const seen = { calls: 0, closed: false };
  const peer = createServer().on('stream', (stream) => {
    seen.calls++;
    stream.on('error', () => undefined).resume();
    stream.on('end', () => answer(stream));
  });
  peer.on('session', (session) => session.on('close', () => (seen.closed = true)));
  await once(peer.listen(0, '127.0.0.1'), 'listening');
  const address = `127.0.0.1:${(peer.address() as AddressInfo).port}`;
  const client = new KeyturnClient({ address, timeoutMs: 100_000 });
  onTestFinished(() => {
    client.close();
    peer.close();
  });
  return { client, seen };
}

function respond(
  stream: ServerHttp2Stream,
  headers: OutgoingHttpHeaders,
  trailers: OutgoingHttpHeaders,
  body?: Buffer,
) {
  stream.respond({ ...GRPC, ...headers }, { waitForTrailers: true });
  stream.on('wantTrailers', () => stream.sendTrailers(trailers)).end(body);
}

type Shape = (stream: ServerHttp2Stream, fields: OutgoingHttpHeaders, status: OutgoingHttpHeaders) => void;

const SHAPES: Record<string, Shape> = {
  'Trailers-Only': (stream, fields, status) =>
    stream.respond({ ...GRPC, ...fields, ...status }, { endStream: true }),
  'fields in the headers': (stream, fields, status) => respond(stream, fields, status),
  'fields in the trailers': (stream, fields, status) => respond(stream, {}, { ...fields, ...status }),
};

describe.each(Object.keys(SHAPES))('an error with %s', (shape) => {
  test.each([
    [{ 'retry-after': '3' }, 3],
    [{ 'grpc-retry-pushback-ms': '1500' }, 1.5],
    [{ 'retry-after': '2', 'grpc-retry-pushback-ms': '2000' }, 2],
    [{ 'retry-after': 'Fri, 31 Dec 1999 23:59:59 GMT' }, undefined],
    [{ 'grpc-retry-pushback-ms': '-1' }, undefined],
    [{}, undefined],
  ])('keeps its code, message and request id, and reads %o as %s', async (hints, retryAfter) => {
    const status = { 'grpc-status': '8', 'grpc-message': '100%25 full: caf%C3%A9' };
    const { client, seen } = await peerThat((stream) =>
      SHAPES[shape](stream, { 'x-request-id': 'r1', ...hints }, status),
    );
    await expect(client.sign({})).rejects.toMatchObject({
      code: 'resource_exhausted',
      message: '100% full: café',
      requestId: 'r1',
      retryAfter,
    });
    expect(seen.calls).toBe(1);
  });
});

test.each(['headers', 'trailers'])('an entry of a batch has the hint from the %s', async (place) => {
  const results = [{ error: { code: 'resource_exhausted', message: 'too fast' } }];
  const message = toBinary(SignBatchResponseSchema, create(SignBatchResponseSchema, { results }));
  const body = Buffer.from([0, 0, 0, 0, message.length, ...message]);
  const fields = { 'x-request-id': 'r1', 'grpc-retry-pushback-ms': '4000' };
  const [headers, trailers] = place === 'headers' ? [fields, {}] : [{}, fields];
  const { client } = await peerThat((stream) =>
    respond(stream, headers, { ...trailers, 'grpc-status': '0' }, body),
  );
  expect(await client.signBatch([{ claims: {} }])).toMatchObject([
    { error: { code: 'resource_exhausted', requestId: 'r1', retryAfter: 4 } },
  ]);
});

test.each(['INTERNAL_ERROR', 'ENHANCE_YOUR_CALM'] as const)(
  'a stream that is reset with %s after its headers is retried',
  async (name) => {
    const { client, seen } = await peerThat((stream) => {
      if (seen.calls > 1) return SHAPES['Trailers-Only'](stream, {}, { 'grpc-status': '5' });
      stream.respond({ ...GRPC, 'x-request-id': 'r1' }, { waitForTrailers: true });
      stream.session!.ping(() => stream.close(constants[`NGHTTP2_${name}`]));
    });
    await expect(client.sign({})).rejects.toMatchObject({ code: 'not_found' });
  },
);

test('a client that was closed under a call gives up its connection after the answer', async () => {
  const { client, seen } = await peerThat((stream) =>
    SHAPES['Trailers-Only'](stream, {}, { 'grpc-status': '5' }),
  );
  const call = client.sign({});
  client.close();
  await expect(call).rejects.toMatchObject({ code: 'not_found' });
  await expect.poll(() => seen.closed).toBe(true);
});
